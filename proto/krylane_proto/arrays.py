"""Arrays on the wire: inside their message while they are small, else in the payload after it."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from krylane.errors import InputError
from krylane_proto.v1 import array_pb2 as pb

__all__ = [
    "CHUNK_BYTES",
    "DTYPES",
    "DTYPE_CODES",
    "MOST_AXES",
    "Payload",
    "checked_size",
    "dtype_of",
    "unpack",
]

CHUNK_BYTES = 1 << 20
MOST_AXES = 8
DTYPES: dict[int, np.dtype] = {
    pb.DATA_TYPE_FLOAT64: np.dtype("<f8"),
    pb.DATA_TYPE_COMPLEX128: np.dtype("<c16"),
    pb.DATA_TYPE_INT32: np.dtype("<i4"),
    pb.DATA_TYPE_INT64: np.dtype("<i8"),
    pb.DATA_TYPE_FLOAT32: np.dtype("<f4"),
}
DTYPE_CODES: dict[np.dtype, Any] = {dtype: code for code, dtype in DTYPES.items()}
_ALIGNMENT = 64


class Payload:
    """The large arrays of one message, laid end to end without being copied."""

    def __init__(self) -> None:
        self.size = 0
        self.parts: list[memoryview] = []
        self._inline_room = CHUNK_BYTES

    def pack(self, array: np.ndarray, message: pb.Array) -> None:
        """Describe an array of one of the wire's types, and keep its bytes unless they fit."""
        array = np.asarray(array, array.dtype.newbyteorder("<"), order="C")
        message.dtype = DTYPE_CODES[array.dtype]
        message.shape.extend(array.shape)
        if array.nbytes <= self._inline_room:
            self._inline_room -= array.nbytes
            message.data = array.tobytes()
            return
        if padding := -self.size % _ALIGNMENT:
            self.parts.append(memoryview(bytes(padding)))
        message.offset = self.size + padding
        self.parts.append(array.reshape(-1).view(np.uint8).data)
        self.size += padding + array.nbytes

    def chunks(self) -> Iterator[bytes]:
        for part in self.parts:
            for start in range(0, len(part), CHUNK_BYTES):
                yield bytes(part[start : start + CHUNK_BYTES])


def dtype_of(name: str, code: int) -> np.dtype:
    if code not in DTYPES:
        raise InputError(f"{name} is missing, or has no known dtype")
    return DTYPES[code]


def checked_size(name: str, message: pb.Array, payload_size: int) -> int:
    """Return an array's size in bytes, having checked that those bytes are there."""
    dtype, shape = dtype_of(name, message.dtype), tuple(message.shape)
    if len(shape) > MOST_AXES:
        raise InputError(f"{name} has {len(shape)} axes; at most {MOST_AXES} are allowed")
    size = math.prod(shape) * dtype.itemsize
    if message.HasField("offset"):
        if message.offset + size > payload_size:
            raise InputError(
                f"{name} takes {size} bytes from offset {message.offset}, "
                f"but the payload has {payload_size}"
            )
    elif len(message.data) != size:
        raise InputError(
            f"{name} has {len(message.data)} bytes, but shape {shape} of {dtype} needs {size}"
        )
    if not size and math.prod(filter(None, shape)) * dtype.itemsize >= 2**63:
        raise InputError(f"{name} has the impossible shape {shape}")
    return size


def unpack(name: str, message: pb.Array, payload: Any) -> np.ndarray:
    """Return a writable array. A large one is a view of the payload."""
    size, dtype = checked_size(name, message, len(payload)), DTYPES[message.dtype]
    if size and message.HasField("offset"):
        flat = np.frombuffer(payload, dtype, size // dtype.itemsize, message.offset)
    else:
        flat = np.frombuffer(bytearray(message.data), dtype)
    return flat.reshape(tuple(message.shape))
