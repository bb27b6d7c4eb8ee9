"""Writing the declared options into a function's signature and its NumPy-style docstring."""

import inspect
import re
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

from krylane.options import Declaration, declarations

Function = TypeVar("Function", bound=Callable[..., Any])

_TYPES = {
    "name": "str",
    "real": "float",
    "integer": "int",
    "array": "array_like",
    "preconditioner": "str or operator",
    "approximation": "matrix, or for a nonlinear call a function of x",
}
_PARAMETERS = "Parameters\n----------\n"
#: The blank line before a section's underlined title, or the end of the docstring.
_SECTION_END = re.compile(r"\n\n(?=[A-Z][\w ]+\n-{3,}\n)|\Z")
_WIDTH = 88


def takes_options(call: str) -> Callable[[Function], Function]:
    """Spell out a function's `**options`. One that it names itself, it also describes itself."""

    def describe(function: Function) -> Function:
        signature = inspect.signature(function)
        *parameters, _ = signature.parameters.values()
        entries = []
        for name, declared in declarations(call).items():
            if name not in signature.parameters:
                keyword = inspect.Parameter.KEYWORD_ONLY
                parameters.append(inspect.Parameter(name, keyword, default=declared.default))
                entries.append(_entry(name, declared, declared.choices[call]))
        function.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
        function.__doc__ = _with_parameters(inspect.getdoc(function) or "", "\n".join(entries))
        return function

    return describe


def _entry(name: str, declared: Declaration, choices: tuple[str, ...]) -> str:
    default = "optional" if declared.default is None else f"default {declared.default!r}"
    text = f"{declared.help[0].upper()}{declared.help[1:]}."
    if choices:
        text += f" The names are {', '.join(map(repr, choices))}."
    lines = textwrap.wrap(text, _WIDTH, break_on_hyphens=False)
    return "\n    ".join([f"{name} : {_TYPES[declared.kind]}, {default}", *lines])


def _with_parameters(docstring: str, entries: str) -> str:
    """Add entries at the end of the Parameters section, which is made if there is none."""
    start = docstring.find(_PARAMETERS)
    end = next(_SECTION_END.finditer(docstring, max(start, 0))).start()
    lead = "\n" if start >= 0 else f"\n\n{_PARAMETERS}"
    return f"{docstring[:end]}{lead}{entries}{docstring[end:]}"
