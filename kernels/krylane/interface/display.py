"""How a Result is shown: as text, in a notebook, as a plot, and as plain data for JSON."""

from __future__ import annotations

import dataclasses
import html
import math
import sys
import textwrap
from collections.abc import Mapping, Sequence
from datetime import datetime
from itertools import pairwise
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from krylane.result import Attempt, Result

_MOST_COLUMNS = 8
_PLAIN_SIGNS = {
    "‖": "||", "−": "-", "–": "-", "×": "x", "·": "*", "≤": "<=", "≥": ">=", "≈": "~", "½": "1/2",
    "ᴴ": "^H", "ᵀ": "^T", "²": "^2", "⁻": "^-", "¹": "1", "∇": "grad ", "√": "sqrt ", "∞": "inf",
}  # fmt: skip
_BLUE, _GREEN, _RED, _GREY = "#2a6fbb", "#1a7f37", "#cf222e", "#888888"


def duration(seconds: float) -> str:
    if seconds < 0.9995:
        return f"{1000 * seconds:.3g} ms"
    if seconds < 100:
        return f"{seconds:.3g} s"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes} min {rest} s" if minutes < 60 else f"{minutes // 60} h {minutes % 60} min"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def printable(text: str) -> str:
    """Escape the characters with which a file's or a server's text could steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


def encodable(text: str) -> str:
    """Respell the signs that standard output cannot take, as under a Windows code page."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"

    def spelt(sign: str) -> str:
        if sign.encode(encoding, "ignore"):
            return sign
        return _PLAIN_SIGNS.get(sign) or ascii(sign)[1:-1]

    return text if text.isascii() else "".join(map(spelt, text))


def headline(result: Result) -> str:
    iterations = counted(result.iterations, "iteration")
    if result.converged:
        return f"Converged in {iterations}"
    return f"Not converged ({result.status}) after {iterations}"


def facts(result: Result) -> list[tuple[str, str]]:
    """List what was chosen, how it ended and what to try next, as labels and values."""
    rows = [("method", _plan(result))]
    if result.attempts and result.attempts[-1].reason:
        rows.append(("why", result.attempts[-1].reason))
    rows += [
        ("tried", f"{_plan(each)}: {each.status} after {counted(each.iterations, 'iteration')}")
        for each in result.attempts[:-1]
    ]
    rows.append(("residual", f"{result.residual_norm:.3g} (tolerance {result.tolerance:.3g})"))
    if result.fun is not None:
        rows.append(("objective", f"{result.fun:.12g}"))
    if estimates := result.estimates:
        guesses = f"condition {estimates.condition:.2g}, error in x {estimates.error_norm:.2g}"
        rows.append(("estimates", guesses))
    if result.columns:
        done = sum(column.converged for column in result.columns)
        rows.append(("columns", f"{done} of {len(result.columns)} converged; the worst is shown"))
    if result.evaluations:
        rows.append(("calls", ", ".join(f"{n} {name}" for name, n in result.evaluations.items())))
    total, setup, solve = (duration(result.timings.get(k, 0)) for k in ("total", "setup", "solve"))
    rows.append(("time", f"{total} (set-up {setup}, solve {solve})"))
    if not result.converged:
        rows.append(("advice", result.message))
    return rows


def as_line(result: Result) -> str:
    return (
        f"Result(status={str(result.status)!r}, iterations={result.iterations}, "
        f"residual_norm={result.residual_norm:.3g}, method={result.method!r}, "
        f"preconditioner={result.preconditioner!r}, x=<shape {result.x.shape}>)"
    )


def as_text(result: Result, width: int = 100) -> str:
    return "\n".join([headline(result), aligned(facts(result), width)])


def aligned(rows: Sequence[tuple[str, str]], width: int) -> str:
    margin = max(len(label) for label, _ in rows) + 4
    return "\n".join(
        textwrap.fill(
            encodable(value),
            max(width, margin + 20),
            initial_indent=f"  {label}".ljust(margin),
            subsequent_indent=" " * margin,
            break_long_words=False,
            break_on_hyphens=False,
        )
        for label, value in rows
    )


def as_html(result: Result) -> str:
    cell = 'style="text-align:left;padding:1px 12px 1px 0"'
    rows = "".join(
        f"<tr><th {cell}>{label}</th><td {cell}>{html.escape(value)}</td></tr>"
        for label, value in facts(result)
    )
    colour = _GREEN if result.converged else _RED
    return (
        '<div style="display:flex;flex-wrap:wrap;gap:24px;align-items:center">'
        f'<div style="max-width:36em"><b style="color:{colour}">{html.escape(headline(result))}</b>'
        f"<table>{rows}</table></div>{_svg(result)}</div>"
    )


def as_plain(value: Any) -> Any:
    """Return a record as dicts, lists and scalars that JSON can hold. A Result loses its x."""
    if dataclasses.is_dataclass(value):
        names = (field.name for field in dataclasses.fields(value) if field.name != "x")
        return {name: as_plain(getattr(value, name)) for name in names}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): as_plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, datetime):
        return value.isoformat()
    return value if isinstance(value, int | None) else str(value)


def pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise ImportError("plots need Matplotlib: pip install 'krylane[plot]'") from None
    return plt


def plot(result: Result, path: Any) -> Any:
    plt = pyplot()
    # A figure that is only saved stays out of pyplot, which would keep it for ever.
    figure = (plt.figure if path is None else plt.Figure)(figsize=(7, 4.2), layout="constrained")
    axes = figure.add_subplot()
    for number, each in enumerate(result.columns or [result]):
        label = f"column {number}" if result.columns else "residual"
        marker = "o" if len(each.history) < 40 else None
        shown = label if number < _MOST_COLUMNS else None
        axes.plot(each.history, marker=marker, markersize=3.5, label=shown)
    if result.tolerance > 0:
        axes.axhline(result.tolerance, color=_GREY, linestyle="--", linewidth=1, label="tolerance")
    if not result.columns:
        _mark_attempts(axes, result.attempts)
    if any(0 < norm < math.inf for norm in result.history):
        axes.set_yscale("log")
    axes.set(xlabel="iteration", ylabel="residual norm")
    axes.set_title(f"{headline(result)}\n{_plan(result)}", fontsize=11)
    axes.locator_params(axis="x", integer=True)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    axes.legend(frameon=False)
    if path is not None:
        figure.savefig(path, dpi=150)
    return axes


def _mark_attempts(axes: Any, attempts: Sequence[Attempt]) -> None:
    start = 0
    for before, attempt in pairwise(attempts):
        start += before.iterations
        axes.axvline(start, color=_RED, linestyle=":", linewidth=1, label=f"to {_plan(attempt)}")


def _plan(chosen: Result | Attempt) -> str:
    plain = chosen.preconditioner in ("", "none")
    return chosen.method if plain else f"{chosen.method} with {chosen.preconditioner}"


def _svg(result: Result) -> str:
    last = len(result.history) - 1
    steps = [*range(0, last, 1 + last // 200), last] if last > 0 else []
    points = [(k, math.log10(result.history[k])) for k in steps if 0 < result.history[k] < math.inf]
    if len(points) < 2:
        return ""
    top, bottom = math.ceil(max(y for _, y in points)), math.floor(min(y for _, y in points))
    line = " ".join(
        f"{45 + 205 * k / last:.1f},{8 + 90 * (top - y) / max(top - bottom, 1):.1f}"
        for k, y in points
    )
    return (
        '<svg xmlns="http://www.w3.org/2000/svg" width="260" height="116" role="img">'
        f'<title>residual history</title><path d="M45 8V98H250" fill="none" stroke="{_GREY}"/>'
        f'<polyline points="{line}" fill="none" stroke="{_BLUE}" stroke-width="1.5"/>'
        f'<g font-size="11" fill="{_GREY}" text-anchor="end"><text x="40" y="14">1e{top}</text>'
        f'<text x="40" y="98">1e{bottom}</text><text x="250" y="112">iteration {last}</text>'
        "</g></svg>"
    )
