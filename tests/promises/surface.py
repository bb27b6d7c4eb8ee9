"""The public surface of the installed Krylane, as plain data: names, signatures and flags."""

import argparse
import dataclasses
import inspect
from importlib import import_module

MODULES = (
    "krylane",
    "krylane.compat",
    "krylane.distributed",
    "krylane.io",
    "krylane.operators",
    "krylane.optimize",
    "krylane_client",
    "krylane_client.batch",
)


def names():
    """Map each public name to its parameters, or to None if it cannot be called."""
    found = {}
    for module in map(import_module, MODULES):
        for name in getattr(module, "__all__", None) or _defined_in(module):
            path, value = f"{module.__name__}.{name}", getattr(module, name)
            found[path] = _parameters(value)
            for member in _members(value) if inspect.isclass(value) else ():
                found[f"{path}.{member}"] = _parameters(getattr(value, member, None))
    return found


def flags():
    """Map each flag and positional argument of each command to what it takes."""
    from krylane_client.cli.parser import build_parser
    from krylane_server.cli import parser

    return dict([*_arguments(build_parser()), *_arguments(parser())])


def lost_parameters(old, new):
    """List the ways in which a call that fits the parameters `old` may not fit `new`."""
    if old is None:
        return []
    if new is None:
        return ["it cannot be called"]
    old, new = ([_Parameter(*text.split()) for text in each] for each in (old, new))
    kinds, by_name = {each.kind for each in new}, {each.name: each for each in new}
    places = [each.name for each in new if each.kind.startswith("positional")]
    losses = []
    for place, was in enumerate(old):
        now = by_name.get(was.name)
        if was.kind.startswith("var"):
            kept = was.kind in kinds
        elif was.kind == "keyword_only":
            kept = now.kind != "positional_only" if now else "var_keyword" in kinds
        else:
            kept = places[place : place + 1] == [was.name] and now.kind == was.kind
        if not kept:
            losses.append(f"{was.name} has gone or moved")
    due = {each.name for each in old if each.need == "required"}
    return losses + [
        f"{p.name} is required" for p in new if p.need == "required" and p.name not in due
    ]


@dataclasses.dataclass
class _Parameter:
    name: str
    kind: str
    need: str


def _defined_in(module):
    return [
        name
        for name, value in vars(module).items()
        if not name.startswith("_") and getattr(value, "__module__", "") == module.__name__
    ]


def _members(cls):
    ours = [base for base in cls.__mro__ if base.__module__.startswith("krylane")]
    members = {name for base in ours for name in (*vars(base), *inspect.get_annotations(base))}
    protocols = {"__enter__", "__exit__", "__matmul__", "__add__", "__mul__", "__call__"}
    return sorted(name for name in members if not name.startswith("_") or name in protocols)


def _parameters(value):
    try:
        parameters = inspect.signature(value).parameters.values()
    except (TypeError, ValueError):
        return None
    return [
        f"{p.name} {p.kind.name.lower()} "
        + ("required" if p.default is p.empty and "VAR" not in p.kind.name else "optional")
        for p in parameters
    ]


def _arguments(parser):
    place = 0
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for command in action.choices.values():
                yield from _arguments(command)
            continue
        place += not action.option_strings
        for name in action.option_strings or [f"argument {place}"]:
            yield (
                f"{parser.prog} {name}",
                {
                    "choices": sorted(action.choices or ()),
                    "required": action.required,
                    "takes_value": action.nargs != 0,
                },
            )
