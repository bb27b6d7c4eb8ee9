"""A job's saved iterate: a .npy file, followed by its checksum."""

from io import BytesIO

import numpy as np

from krylane_server.store.folder import JobFiles
from krylane_server.store.message_files import read_checked, replace_checked


def write_iterate(files: JobFiles, x: np.ndarray) -> None:
    """Replace the saved iterate, or raise OSError and leave it as it was."""
    np.save(content := BytesIO(), x, allow_pickle=False)
    replace_checked(files.checkpoint, content.getbuffer(), durably=True)


def read_iterate(files: JobFiles) -> np.ndarray:
    """Raises OSError if there is none to be read, and ValueError if it is damaged."""
    return np.load(BytesIO(read_checked(files.checkpoint)), allow_pickle=False)
