"""Files within files: the SuiteSparse collection's .tar.gz, and .zip (of which .npz is one)."""

import lzma
import tarfile
import zipfile
import zlib
from pathlib import PurePosixPath

from krylane.io.source import Source, decompressed, most_bytes, read_bounded


def recognises(source: Source) -> bool:
    return source.data[:4] in (b"PK\x03\x04", b"PK\x05\x06") or source.data[257:262] == b"ustar"


def members(source: Source) -> dict[str, Source]:
    """Return the archive's files by name. Nothing is written to disk."""
    try:
        found = _unzip(source) if source.data[257:262] != b"ustar" else _untar(source)
    except (
        tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError,
        OSError, EOFError, RuntimeError, ValueError, OverflowError,
    ) as error:  # fmt: skip
        raise source.error(f"the archive cannot be unpacked ({error})") from None
    return {
        name: Source(f"{source.name} ({name!r:.80})", data, source.listener)
        for name, data in found.items()
        if not PurePosixPath(name).name.startswith(".")  # macOS adds these
    }


def choose(source: Source, files: dict[str, Source]) -> tuple[Source, Source | None]:
    """Return the main file and its right-hand side, as the collection names them: NAME, NAME_b."""
    if "[Content_Types].xml" in files or "mimetype" in files:
        raise source.error("spreadsheets are not read; save the sheet as CSV")
    stems = {PurePosixPath(name).name.partition(".")[0]: file for name, file in files.items()}
    folders = {PurePosixPath(name).parent.name.partition(".")[0] for name in files}
    main = [stem for stem in stems if stem in folders or stem == "A" or f"{stem}_b" in stems]
    main = main or [stem for stem in stems if stem.lower() not in ("readme", "license")]
    if len(main) != 1 or len(stems) != len(files):
        names = ", ".join(repr(name[:60]) for name in list(files)[:8]) or "nothing"
        raise source.error(f"cannot tell which file is the matrix among {names}; unpack it first")
    rhs = stems.get(f"{main[0]}_b") or stems.get("b" if main[0] == "A" else "")
    return decompressed(stems[main[0]]), rhs and decompressed(rhs)


def _unzip(source: Source) -> dict[str, bytes]:
    with zipfile.ZipFile(source.stream()) as archive:
        files = [member for member in archive.infolist() if not member.filename.endswith("/")]
        _check_size(sum(member.file_size for member in files))
        found = {}
        for member in files:
            with archive.open(member) as file:
                found[member.filename] = read_bounded(source.name, file)
            source.report(len(found) / len(files))
        return found


def _untar(source: Source) -> dict[str, bytes]:
    with tarfile.open(fileobj=source.stream(), mode="r:") as archive:
        files = [member for member in archive if member.isfile() and not member.issparse()]
        return {m.name: read_bounded(source.name, archive.extractfile(m)) for m in files}


def _check_size(size: int) -> None:
    if size > most_bytes():
        raise ValueError(f"it claims {size} bytes, over half this machine's memory")
