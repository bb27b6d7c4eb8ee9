"""A job's saved iterate: a .npy file, followed by its checksum."""

from io import BytesIO

import numpy as np
from xxhash import xxh3_128_digest

from krylane_server.store.folder import JobFiles
from krylane_server.store.message_files import sync, write_file

_CHECKSUM_BYTES = 16


def write_iterate(files: JobFiles, x: np.ndarray) -> None:
    """Replace the saved iterate, or raise OSError and leave it as it was."""
    np.save(content := BytesIO(), x, allow_pickle=False)
    try:
        write_file(files.new_checkpoint, [view := content.getbuffer(), xxh3_128_digest(view)])
        sync(files.new_checkpoint)
        files.new_checkpoint.replace(files.checkpoint)
    finally:
        files.new_checkpoint.unlink(missing_ok=True)


def read_iterate(files: JobFiles) -> np.ndarray:
    """Raises OSError if there is none to be read, and ValueError if it is damaged."""
    content = files.checkpoint.read_bytes()
    if xxh3_128_digest(memoryview(content)[:-_CHECKSUM_BYTES]) != content[-_CHECKSUM_BYTES:]:
        raise ValueError("its checksum is wrong")
    return np.load(BytesIO(content), allow_pickle=False)
