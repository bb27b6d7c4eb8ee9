"""Text as people save it: any encoding, any line ending, numbers in several spellings."""

import codecs
import re
from collections.abc import Iterator
from dataclasses import replace

from krylane.io.source import PIECE, Source

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LINE_END = re.compile(rb"\r*\n|\r")
# Fortran writes D for E, and drops the letter before an exponent of three digits.
_FORTRAN = re.compile(r"([+-]?(?:\d+\.\d*|\.\d+))([+-]\d{3})")
_RESPELL = str.maketrans("dD\N{MINUS SIGN}", "ee-")
_COULD_GROUP_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


def as_text(source: Source) -> Source:
    """Return the source without a byte-order mark, and with ASCII characters as single bytes."""
    head = source.data[:4096]
    encoding = next((name for mark, name in _MARKS if head.startswith(mark)), None)
    if encoding is None and 0 in head:
        even, odd = head[::2].count(0), head[1::2].count(0)
        if max(even, odd) < len(head) / 3 or min(even, odd) > len(head) / 50:
            raise source.error(
                "this is neither text nor a Matrix Market, Harwell-Boeing, MATLAB, PETSc or "
                "NumPy file"
            )
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    if encoding:
        try:
            return replace(source, data=source.data[:].decode(encoding).encode())
        except UnicodeError as error:
            raise source.error(f"the {encoding.upper()} text is damaged ({error})") from None
    return replace(source, data=source.data[3:]) if head.startswith(codecs.BOM_UTF8) else source


def split_lines(data: bytes) -> list[str]:
    """Return the lines, without their ends."""
    try:
        text = data.decode()
    except UnicodeError:
        text = data.decode("cp1252", "replace")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    # Old DOS programs end a file with Ctrl-Z.
    return text.rstrip("\x1a").removesuffix("\n").split("\n")


def pieces(source: Source, start: int = 0) -> Iterator[tuple[int, int]]:
    """Yield the bounds of pieces that hold whole lines."""
    while start < len(source.data):
        stop = source.data.find(b"\n", start + PIECE) + 1 or len(source.data)
        yield start, stop
        start = stop


def numbered_lines(source: Source) -> Iterator[tuple[int, str]]:
    """Yield every line with its number, holding one piece of the file at a time."""
    first = 1
    for start, stop in pieces(source):
        lines = split_lines(source.data[start:stop])
        yield from enumerate(lines, first)
        first += len(lines)
        source.report(stop / len(source.data))


def leading_lines(source: Source) -> Iterator[tuple[int, str, int]]:
    """Yield each line's number, its text and where the next begins. For headers only."""
    start, number = 0, 1
    while start < len(source.data):
        end = _LINE_END.search(source.data, start)
        stop = end.end() if end else len(source.data)
        yield number, split_lines(source.data[start:stop])[0], stop
        start, number = stop, number + 1


def to_real(word: str) -> float:
    """Return the number that a word spells with a decimal point, or raise ValueError."""
    if "_" in word:
        raise ValueError(word)
    try:
        return float(word)
    except ValueError:
        word = word.translate(_RESPELL)
        match = _FORTRAN.fullmatch(word)
        return float("e".join(match.groups()) if match else word)


def to_number(word: str) -> float | complex:
    """As `to_real`, but also for complex numbers as NumPy and MATLAB write them."""
    try:
        return to_real(word)
    except ValueError:
        if "_" in word or not re.search(r"[\d.][ijIJ]\)?$", word):
            raise
        return complex(re.sub("[iI]", "j", word.translate(_RESPELL)).replace("+-", "-"))


def could_group_thousands(word: str) -> bool:
    """Say whether a word is like 1,234, which is above a thousand in some countries."""
    return _COULD_GROUP_THOUSANDS.fullmatch(word) is not None


def quoted(text: str) -> str:
    """Return a file's text fit for a message: short, and with no control characters."""
    return repr(text if len(text) <= 40 else text[:40] + "...")
