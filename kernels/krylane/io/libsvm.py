"""LIBSVM data: on each line a label, and then features as index:value."""

import re
from collections.abc import Iterator
from itertools import islice

import numpy as np
import scipy.sparse as sp

from krylane.inputs.checks import LARGEST_DIMENSION
from krylane.io import contents
from krylane.io.source import Source
from krylane.io.text import could_group_thousands, numbered_lines, quoted, to_real

_NUMBER = r"[-+]?+(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eE][-+]?+[0-9]++)?+"
_PLAIN = re.compile(rf"{_NUMBER}(?:[ \t]++[0-9]{{1,9}}+:{_NUMBER})*+")
_BLOCK = 10_000


def read(source: Source) -> tuple[sp.csr_array, np.ndarray]:
    samples = _samples(source)
    lines: list[int] = []
    lengths: list[int] = []
    blocks = []
    while block := list(islice(samples, _BLOCK)):
        lines += [number for number, _ in block]
        lengths += [line.count(":") for _, line in block]
        blocks.append(np.fromstring(" ".join(line for _, line in block).replace(":", " "), sep=" "))
    if not any(lengths):
        raise source.error("it holds no features; LIBSVM lines are like '1 3:0.5 7:2'")
    numbers = np.concatenate(blocks)
    starts = 2 * np.cumsum([0, *lengths[:-1]]) + np.arange(len(lengths))
    labels, pairs = numbers[starts], np.delete(numbers, starts).reshape(-1, 2)
    contents.check_finite(source, labels, lines.__getitem__)
    return _features(source, pairs, lengths, lines), labels


def _features(
    source: Source, pairs: np.ndarray, lengths: list[int], lines: list[int]
) -> sp.csr_array:
    rows = np.repeat(np.arange(len(lengths)), lengths)
    columns = pairs[:, 0].astype(np.int64)
    columns -= columns.min() > 0
    shape = len(lengths), int(columns.max()) + 1
    matrix = contents.assemble(
        source, shape, rows, columns, pairs[:, 1], locate=lambda entry: lines[rows[entry]]
    ).tocsr()
    if matrix.nnz != len(pairs):
        row = int((np.diff(matrix.indptr) != lengths).argmax())
        indices, counts = np.unique(pairs[rows == row, 0], return_counts=True)
        raise source.error(f"feature {indices[counts.argmax()]:.0f} is given twice", lines[row])
    return matrix


def _samples(source: Source) -> Iterator[tuple[int, str]]:
    """Yield each sample's line in the plain spelling. A title above the first is skipped."""
    started = False
    for number, line in numbered_lines(source):
        line = line.partition("#")[0].strip()
        is_title = not started and line[:1].isalpha() and not re.search(r"\s\d+:\S+(\s|$)", line)
        if line and not is_title:
            started = True
            yield number, line if _PLAIN.fullmatch(line) else _respelled(source, number, line)


def _respelled(source: Source, number: int, line: str) -> str:
    label, *features = ":".join(part.strip() for part in line.split(":")).split()
    if "," in label and not re.fullmatch(r"[-+]?\d+,0+", label):
        cause = f"the label {quoted(label)} could be one number or two; give one, with a point"
        raise source.error(cause, number)
    if label.startswith("%"):
        cause = "this is not LIBSVM data; a matrix of features needs its labels in a second file"
        raise source.error(cause, number)
    words = [_plain_number(source, number, label, f"the label {quoted(label)}")]
    for feature in features:
        index, colon, value = feature.partition(":")
        if index.lower() == "qid":
            continue
        if not (colon and re.fullmatch("[0-9]{1,10}", index) and int(index) <= LARGEST_DIMENSION):
            cause = (
                f"expected index:value, the index up to {LARGEST_DIMENSION}, not {quoted(feature)}"
            )
            raise source.error(cause, number)
        words.append(f"{index}:{_plain_number(source, number, value, quoted(feature))}")
    return " ".join(words)


def _plain_number(source: Source, number: int, word: str, what: str) -> str:
    if could_group_thousands(word):
        raise source.error(f"the comma in {what} could mark decimals or thousands", number)
    try:
        return repr(to_real(word.replace(",", ".")))
    except ValueError:
        raise source.error(f"{what} is not a number", number) from None
