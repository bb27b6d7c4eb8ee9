"""Results and progress, to and from their messages."""

from dataclasses import replace
from typing import Any

import numpy as np

from krylane.result import Attempt, Estimates, Progress, Result
from krylane_proto.arrays import Payload, unpack
from krylane_proto.schema import STATUS_CODES, STATUSES, paired_fields
from krylane_proto.v1 import result_pb2 as pb

__all__ = [
    "decode_answer",
    "decode_outcome",
    "decode_progress",
    "encode_array",
    "encode_determinant",
    "encode_inertia",
    "encode_outcome",
]

_RECORDS = {record.__name__: record for record in (Attempt, Estimates, Result)}


def encode_outcome(result: Result) -> tuple[pb.Outcome, Payload]:
    outcome, payload = pb.Outcome(), Payload()
    columns = tuple(replace(column, x=None) for column in result.columns)  # type: ignore[arg-type]
    _write(replace(result, columns=columns) if columns else result, outcome.result, payload)
    outcome.payload_size = payload.size
    return outcome, payload


def decode_outcome(outcome: pb.Outcome, payload: Any) -> Result:
    result = _read(Result, outcome.result, payload)
    columns = tuple(replace(column, x=result.x[:, k]) for k, column in enumerate(result.columns))
    return replace(result, columns=columns) if columns else result


def encode_determinant(sign: complex, logarithm: float) -> pb.Outcome:
    imaginary = sign.imag if isinstance(sign, complex) else None
    determinant = pb.Determinant(sign_real=sign.real, sign_imag=imaginary, logarithm=logarithm)
    return pb.Outcome(determinant=determinant)


def encode_inertia(positive: int, negative: int, zero: int) -> pb.Outcome:
    return pb.Outcome(inertia=pb.Inertia(positive=positive, negative=negative, zero=zero))


def encode_array(array: np.ndarray) -> tuple[pb.Outcome, Payload]:
    outcome, payload = pb.Outcome(), Payload()
    payload.pack(array, outcome.array)
    outcome.payload_size = payload.size
    return outcome, payload


def decode_answer(outcome: pb.Outcome, payload: Any) -> Any:
    """Return the determinant, the inertia, an array or the Result: what the outcome holds."""
    if outcome.HasField("array"):
        return unpack("array", outcome.array, payload)
    if outcome.HasField("determinant"):
        real, imaginary = outcome.determinant.sign_real, outcome.determinant.sign_imag
        sign = complex(real, imaginary) if outcome.determinant.HasField("sign_imag") else real
        return np.array(sign)[()], outcome.determinant.logarithm
    if outcome.HasField("inertia"):
        return outcome.inertia.positive, outcome.inertia.negative, outcome.inertia.zero
    return decode_outcome(outcome, payload)


def decode_progress(batch: pb.ProgressBatch) -> list[Progress]:
    return [_read(Progress, entry, b"") for entry in batch.entries]


def _write(record: Any, message: Any, payload: Payload) -> None:
    for attribute, name, kind, repeated, _ in paired_fields(record.__class__, message.DESCRIPTOR):
        if (value := getattr(record, attribute)) is None:
            continue
        if kind == "Array":
            payload.pack(np.asarray(value), getattr(message, name))
        elif kind == "Matrix":
            _write_matrix(value, getattr(message, name), payload)
        elif kind == "map":
            getattr(message, name).update(value)
        elif repeated:
            for each in value:
                _write(each, getattr(message, name).add(), payload)
        elif kind in _RECORDS:
            _write(value, getattr(message, name), payload)
        else:
            setattr(message, name, STATUS_CODES[value] if kind == "Status" else value)


def _write_matrix(matrix: Any, message: Any, payload: Payload) -> None:
    if isinstance(matrix, np.ndarray):
        payload.pack(matrix, message.dense)
        return
    message.csr.rows, message.csr.columns = matrix.shape
    payload.pack(matrix.indptr, message.csr.indptr)
    payload.pack(matrix.indices, message.csr.indices)
    payload.pack(matrix.data, message.csr.values)


def _read_matrix(name: str, message: Any, payload: Any) -> Any:
    """Unlike a problem's matrix, it may have infinite entries."""
    if message.HasField("dense"):
        return unpack(name, message.dense, payload)
    from scipy.sparse import csr_array

    csr = message.csr
    arrays = tuple(unpack(name, part, payload) for part in (csr.values, csr.indices, csr.indptr))
    return csr_array(arrays, (csr.rows, csr.columns))


def _read(record: Any, message: Any, payload: Any) -> Any:
    values = {}
    for attribute, name, kind, repeated, optional in paired_fields(record, message.DESCRIPTOR):
        value = getattr(message, name)
        if optional and not message.HasField(name):
            value = None
        elif kind == "Array":
            value = unpack(name, value, payload)
        elif kind == "Matrix":
            value = _read_matrix(name, value, payload)
        elif kind == "map":
            value = dict(value)
        elif repeated:
            value = tuple(_read(_RECORDS[kind], each, payload) for each in value)
        elif kind in _RECORDS:
            value = _read(_RECORDS[kind], value, payload)
        elif kind == "Status":
            value = STATUSES[value]
        values[attribute] = value
    return record(**values)
