"""The view for a terminal: a bar for each stage, and a chart of the residual as it falls."""

import math
from typing import Self

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.spinner import Spinner
from rich.table import Table
from rich.text import Text

from krylane import Progress
from krylane.interface.display import duration, printable
from krylane_client.cli.views import View, seconds_left

_BLOCKS = " ▁▂▃▄▅▆▇█"
_CHART_ROWS, _CHART_COLUMNS, _LABEL_WIDTH = 5, 64, 9


class LiveView(View):
    """The solver's thread only records; Rich's own thread draws, a few times a second."""

    def __init__(self) -> None:
        self._console = Console(stderr=True, highlight=False)
        self._spinner = Spinner("line" if self._console.options.ascii_only else "dots")
        self._title, self._detail = "", ""
        self._fraction: float | None = None
        self._norms: list[float] = []
        self._phase: tuple[str, float] | None = None
        self._span: tuple[Progress, Progress] | None = None
        self._live = Live(
            console=self._console,
            get_renderable=self._draw,
            refresh_per_second=8,
            transient=True,
            redirect_stdout=False,
        )

    def __enter__(self) -> Self:
        self._live.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._live.stop()

    def note(self, text: str) -> None:
        self._console.print(Text(f"krylane: {printable(text)}", "yellow"), soft_wrap=True)

    def stage(self, title: str) -> None:
        self._title, self._fraction, self._detail, self._span = printable(title), None, "", None

    def advance(self, fraction: float, detail: str = "") -> None:
        self._fraction, self._detail = fraction, detail

    def phase(self, name: str, share: float) -> None:
        self._phase = printable(name), share

    def iteration(self, progress: Progress) -> None:
        self._phase = None
        if self._span is None or progress.iteration == 0:
            self._norms, self._span = [progress.residual_norm], (progress, progress)
        else:
            self._norms.append(progress.residual_norm)
            self._span = self._span[0], progress

    def _draw(self) -> RenderableType:
        if phase := self._phase:
            return self._bar(*phase, "")
        if (span := self._span) is None:
            return self._bar(self._title, self._fraction, self._detail)
        first, latest = span
        left = seconds_left(first, latest)
        outlook = "" if left is None else f"about {duration(max(1, round(left)))} left"
        title = f"column {latest.column}" if latest.column else "solving"
        figures = f"iteration {latest.iteration:,}   residual {latest.residual_norm:.2e}"
        if latest.fun is not None:
            figures += f"   objective {latest.fun:.8g}"
        return Group(
            *self._chart(latest.tolerance),
            Text(f"{'':{_LABEL_WIDTH}}{figures}   {duration(latest.elapsed)}"),
            self._bar(title, _digits_gained(first, latest), outlook),
        )

    def _bar(self, title: str, fraction: float | None, detail: str) -> Table:
        cells: list[RenderableType] = [self._spinner, Text(title, "bold")]
        if fraction is not None:
            cells += [ProgressBar(1.0, fraction, width=30), Text(f"{fraction:4.0%}"), Text(detail)]
        row = Table.grid(padding=(0, 1))
        row.add_row(*cells)
        return row

    def _chart(self, tolerance: float) -> list[Text]:
        norms = self._norms
        count, width = len(norms), min(_CHART_COLUMNS, self._console.width - _LABEL_WIDTH - 1)
        picked = [norms[(count - 1) * at // max(width - 1, 1)] for at in range(width)]
        levels = [math.log10(norm) for norm in picked if 0 < norm < math.inf]
        if not levels or self._console.options.ascii_only:
            return []
        top = max(levels)
        bottom = min(*levels, top - 1, math.log10(tolerance) if tolerance > 0 else top)
        heights = [1 + (8 * _CHART_ROWS - 1) * (y - bottom) / (top - bottom) for y in levels]
        labels = {_CHART_ROWS - 1: f"{10**top:.0e}", 0: f"{10**bottom:.0e}"}
        return [
            Text.assemble(
                (f"{labels.get(row, ''):>{_LABEL_WIDTH - 1}} ", "dim"),
                ("".join(_BLOCKS[max(0, min(8, round(h) - 8 * row))] for h in heights), "cyan"),
            )
            for row in reversed(range(_CHART_ROWS))
        ]


def _digits_gained(first: Progress, latest: Progress) -> float | None:
    """Return the share of the way to the tolerance, on a logarithmic scale."""
    if latest.residual_norm <= latest.tolerance:
        return 1.0
    if not (0 < latest.tolerance < first.residual_norm < math.inf > latest.residual_norm):
        return None
    start, now, end = map(math.log, (first.residual_norm, latest.residual_norm, latest.tolerance))
    return max(0.0, (start - now) / (start - end))
