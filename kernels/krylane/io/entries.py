"""Lines of a few indices and then a few values, as in the body of a Matrix Market file.

SciPy's `mmread` is not used: it drops whatever follows the part of a line that it understands,
and so reads "1,5" and "1D3" as 1. Here a large file goes through a kernel that takes plain lines
only; any piece that it declines, and any small file, goes through NumPy, and then word by word.
"""

from itertools import islice

import numpy as np

from krylane.inputs.checks import LARGEST_DIMENSION
from krylane.io.source import Source
from krylane.io.text import (
    could_group_thousands,
    numbered_lines,
    pieces,
    quoted,
    split_lines,
    to_real,
)
from krylane.runtime import threads

#: Below this many bytes, NumPy has finished before Numba has loaded.
KERNEL_BYTES = 1 << 24

Part = tuple[np.ndarray, np.ndarray]


class Entries:
    """The lines after a header, which ends at byte `start` and has `header_lines` lines."""

    def __init__(
        self, source: Source, start: int, header_lines: int, indices: int, values: int
    ) -> None:
        self._source, self._start, self._header_lines = source, start, header_lines
        self._indices, self._values = indices, values

    def read(self) -> Part:
        """Return the indices, an array row for each, and the values, an array row a line."""
        bounds = list(pieces(self._source, self._start))
        scanned: list[Part | None] = [None] * len(bounds)
        if len(self._source.data) - self._start >= KERNEL_BYTES:
            whole, scanned = self._scan(bounds)
            if sum(len(part[1]) for part in scanned if part) == len(whole[1]):
                return whole
        parts = [self._split(np.empty((0, self._indices + self._values)), 0)]
        count = 0
        for (start, stop), part in zip(bounds, scanned, strict=True):
            parts.append(part or self._parse(start, stop, count))
            count += len(parts[-1][1])
            self._source.report(stop / len(self._source.data))
        return np.hstack([part[0] for part in parts]), np.vstack([part[1] for part in parts])

    def line_of(self, entry: int) -> int | None:
        lines = islice(numbered_lines(self._source), self._header_lines, None)
        return next(islice((number for number, line in lines if _words(line)), entry, None), None)

    def _scan(self, bounds: list[tuple[int, int]]) -> tuple[Part, list[Part | None]]:
        from krylane.jit.io import numerals  # loads Numba

        data = self._source.data
        texts = [np.frombuffer(data, np.uint8, stop - start, start) for start, stop in bounds]
        texts[-1] = np.frombuffer(data[bounds[-1][0] :].rstrip() + b"\n", np.uint8)
        width = threads.current()
        waves = [range(at, min(at + width, len(texts))) for at in range(0, len(texts), width)]
        counts = [
            count
            for wave in waves
            for count in threads.run_each(numerals.count_lines, [(texts[at],) for at in wave])
        ]
        firsts = np.cumsum([0, *counts]).tolist()
        indices = np.empty((self._indices, firsts[-1]), np.int32)
        values = np.empty((firsts[-1], self._values))
        parts: list[Part | None] = []
        for wave in waves:
            calls = [(texts[at], numerals.POWERS, firsts[at], indices, values) for at in wave]
            for at, stop in zip(wave, threads.run_each(numerals.parse_lines, calls), strict=True):
                rows = slice(firsts[at], stop)
                parts.append(None if stop < 0 else (indices[:, rows], values[rows]))
            self._source.report(len(parts) / len(texts))
        return (indices, values), parts

    def _parse(self, start: int, stop: int, first: int) -> Part:
        lines = split_lines(self._source.data[start:stop])
        width = self._indices + self._values
        try:
            # The row of zeros fixes the width, and spares a warning where there is no entry.
            table = np.loadtxt(["0 " * width, *lines], comments="%", ndmin=2)[1:]
        except ValueError:
            rows = enumerate(filter(None, map(_words, lines)), first)
            table = np.array([self._numbers(*row) for row in rows]).reshape(-1, width)
        return self._split(table, first)

    def _numbers(self, entry: int, words: list[str]) -> list[float]:
        width = self._indices + self._values
        if len(words) != width:
            cause = f"expected {width} numbers, as the header implies, in {quoted(' '.join(words))}"
            raise self._source.error(cause, self.line_of(entry))
        numbers = []
        for word in words:
            try:
                if could_group_thousands(word):
                    raise ValueError(word)
                numbers.append(to_real(word.replace(",", ".") if word[-1] != "," else word))
            except ValueError:
                advice = "; write numbers with a decimal point and no comma" if "," in word else ""
                cause = f"{quoted(word)} is not a number{advice}"
                raise self._source.error(cause, self.line_of(entry)) from None
        return numbers

    def _split(self, table: np.ndarray, first: int) -> Part:
        indices = table[:, : self._indices]
        valid = (indices == np.floor(indices)) & (np.abs(indices) <= LARGEST_DIMENSION)
        if not valid.all():
            entry, column = np.argwhere(~valid)[0]
            raise self._source.error(
                f"index {indices[entry, column]:g} is not a whole number up to {LARGEST_DIMENSION}",
                self.line_of(first + entry),
            )
        return indices.T.astype(np.int32), table[:, self._indices :]


def _words(line: str) -> list[str]:
    return line.partition("%")[0].split()
