"""What a problem will take, read from its header before a byte of its payload is accepted."""

import math
from dataclasses import dataclass, replace
from itertools import count
from typing import Any, NamedTuple

from krylane.errors import InputError
from krylane.options import Options, default_restart
from krylane.problems import LARGEST_COVARIANCE
from krylane.registry import KRYLOV_METHODS, STORAGE
from krylane_proto.arrays import checked_size
from krylane_proto.decoder import which
from krylane_proto.schema import PROBLEMS
from krylane_proto.v1 import array_pb2
from krylane_proto.v1.task_pb2 import Query
from krylane_server.faults import Fault, over_limit
from krylane_server.limits import Limits, show_size

#: A solve that needs no more memory than this may be short, and is tried on the spare worker.
_SMALL = 256 * 2**20
#: Copies of the matrix that checks and a preconditioner make, and work vectors of a method.
_MATRIX_COPIES, _VECTORS = 3, 12
#: Of each column of x: the start, the iterate and the result.
_COLUMN_COPIES = 3
#: Bounds the time for which one header holds up the front.
_MOST_PARTS = 100_000
#: A Gram matrix is formed only if it has at most this many entries for each one of X.
_GRAM_GROWTH = 8
#: The Result of each right-hand side.
_RESULT_BYTES = 2048


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """Estimates, in bytes. A factorisation reserves its own, once it has counted them."""

    memory: int
    result: int = 0
    unknowns: int = 0
    asks_client: bool = False
    #: The MPI ranks, each of which needs `memory`, and the part of that which more would not lower.
    ranks: int = 1
    replicated: int = 0

    @property
    def may_be_short(self) -> bool:
        """A run that calls the client cannot be repeated unnoticed, so it is never just tried."""
        return self.memory <= _SMALL and not self.asks_client


class Room(NamedTuple):
    """The most memory that one process of a job can be given, and what sets that limit."""

    nbytes: int
    source: str


class HeaderScan:
    """Walks a header, checks its arrays and its size, and notes what it holds."""

    def __init__(self, header: Any, limits: Limits) -> None:
        self._limits, self._payload_size = limits, header.payload_size
        self.array_bytes, self.longest, self.item_size, self.asks_client = 0, 0, 8, False
        self._parts = count()
        self._check_upload(header.payload_size)
        self._visit("", header, 0)
        # Arrays may share their bytes, and yet each is converted on its own.
        self._check_upload(max(self.array_bytes, header.payload_size + header.ByteSize()))

    def _check_upload(self, nbytes: int) -> None:
        if nbytes > (limit := self._limits.max_upload):
            raise over_limit(f"the upload is {show_size(nbytes)}", "max-upload", show_size(limit))

    def _visit(self, name: str, message: Any, depth: int) -> None:
        kind, limits = message.DESCRIPTOR.name, self._limits
        if kind in ("Array", "ClientOperator") and message.dtype == array_pb2.DATA_TYPE_COMPLEX128:
            self.item_size = 16
        if next(self._parts) > _MOST_PARTS:
            raise InputError(
                f"a problem may have at most {_MOST_PARTS} arrays, functions and parts"
            )
        if kind == "Array":
            self.array_bytes += checked_size(name, message, self._payload_size)
            return
        if kind == "Function":
            self.asks_client = True
        elif kind == "Matrix" and (depth := depth + 1) > limits.max_nesting:
            raise over_limit("operators are nested too deep", "max-nesting", limits.max_nesting)
        for field, value in message.ListFields():
            if field.message_type:
                for part in value if field.is_repeated else (value,):
                    self._visit(f"{name}.{field.name}".lstrip("."), part, depth)
        if kind == "Matrix":
            self.note_dimension(name, max(shape_of(name, message)))

    def note_dimension(self, name: str, length: int) -> None:
        if length > (limit := self._limits.max_dimension):
            raise over_limit(f"{name} has a dimension of {length:.6g}", "max-dimension", limit)
        self.longest = max(self.longest, length)


def shape_of(name: str, matrix: Any) -> tuple[int, int]:
    """Return a matrix's shape if it is sound. Whether it is, the library will say."""
    part = getattr(matrix, kind := which(matrix, name))
    match kind:
        case "csr" | "client_operator":
            return part.rows, part.columns
        case "dense":
            return _rows(part), _columns(part)
        case "stencil":
            return (_product(part.grid),) * 2
        case "diagonal":
            return (_rows(part.values),) * 2
        case "low_rank":
            return _rows(part.u), _rows(part.v if part.HasField("v") else part.u)
        case "scaled":
            return shape_of(name, part.operator)
        case "transposed":
            return shape_of(name, part.operator)[::-1]
    operands = part.factors if kind in ("kronecker", "product") else part.terms
    if not operands:
        raise InputError(f"{name} is a {kind} of nothing")
    rows, columns = zip(*(shape_of(name, each) for each in operands), strict=True)
    if kind in ("kronecker", "kronecker_sum"):
        return _product(rows), _product(columns)
    return rows[0], columns[-1]


def call_of(task: Any) -> str:
    kind = which(task, "the task's problem")
    return "solve" if kind == "kept_system" else PROBLEMS[kind].call


def admit_task(task: Any, limits: Limits, cached: Estimate | None = None) -> Estimate:
    """Refuse the task of a call if it is malformed or past a limit, or say what it will take."""
    if task.ranks > 1:
        raise InputError("only a job can run across MPI ranks; use SubmitJob")
    estimate = _estimate(task, limits, cached)
    return replace(estimate, memory=_allowed(estimate.memory, limits))


def admit_job(task: Any, limits: Limits, alone: Room, a_rank: Room) -> Estimate:
    """Likewise for a job, given the memory that one process can have, and that each rank can."""
    if task.HasField("kept_system"):
        raise InputError("a job must bring its own matrix, since cached ones do not last")
    whole, ranks = _estimate(task, limits, None), task.ranks or 1
    if whole.asks_client:
        raise InputError("a job cannot call functions of the client; use Solve")
    _check_shapes(task)
    obstacle = _obstacle_to_ranks(task)
    if ranks > 1 and obstacle:
        raise InputError(f"across MPI ranks, {obstacle}")
    if ranks > limits.max_ranks:
        raise over_limit(f"the job asks for {ranks} ranks", "max-ranks", limits.max_ranks)
    divided, room = whole.memory - whole.replicated, a_rank if ranks > 1 else alone
    memory = whole.replicated + math.ceil(divided / ranks)
    if memory <= room.nbytes:
        return replace(whole, memory=memory, ranks=ranks)
    needed = _needs(memory) + (f" on each of {ranks} ranks" if ranks > 1 else "")
    refusal = f"{needed}; the server's limit is {show_size(room.nbytes)} ({room.source})"
    if not obstacle and a_rank.nbytes > whole.replicated:
        enough = max(2, math.ceil(divided / (a_rank.nbytes - whole.replicated)))
        refusal += f". It would fit on {enough} MPI ranks (ranks={enough}; --ranks {enough})"
        if enough > limits.max_ranks:
            refusal += f", but the server allows {limits.max_ranks} (--max-ranks)"
    raise Fault("RESOURCE_EXHAUSTED", refusal)


def _obstacle_to_ranks(task: Any) -> str | None:
    """Say what keeps a job's rows from being shared out. The library checks the options."""
    problem = getattr(task, which(task, "the task's problem"))
    if task.HasField("minimization"):
        if problem.constraints or not problem.fun.HasField("model"):
            return "the objective must be a LinearModel, with no constraints"
        matrix = problem.fun.model.x
    elif getattr(problem, "covariance", False):
        return "lstsq gives no covariance"
    elif task.HasField("linear_system") or task.HasField("least_squares"):
        matrix = problem.a
    else:
        return "the problem must be linear"
    if which(matrix, "A") not in ("csr", "dense"):
        return "the matrix must be sparse or dense, and no operator"
    if task.options.preconditioner.WhichOneof("kind") not in (None, "name"):
        return "the preconditioner must be given by its name"
    method = KRYLOV_METHODS.get(task.options.method)
    return f"method {task.options.method!r} does not run" if method and method.factorises else None


def _estimate(task: Any, limits: Limits, cached: Estimate | None) -> Estimate:
    call, scan = call_of(task), HeaderScan(task, limits)
    problem = getattr(task, which(task, "the task's problem"))
    if task.query and (cached is None or task.query not in Query.values()):
        raise InputError("a query is only for a kept_system, and must be one that Query names")
    unknowns, columns, gram = math.prod(task.options.x0.shape), 1, 0
    if call in ("solve", "lstsq"):
        unknowns = _rows(problem.b) if cached else shape_of("A", problem.a)[1]
        columns = _answers(problem)
    elif call == "minimize" and problem.fun.HasField("model"):
        unknowns = shape_of("X", problem.fun.model.x)[1] + problem.fun.model.intercept
        gram = _gram_entries(problem.fun.model)
    elif call == "minimize" and problem.fun.HasField("quadratic"):
        unknowns = shape_of("H", problem.fun.quadratic.h)[1]
    scan.note_dimension("x", unknowns)
    options = _checked_options(call, task.options)
    # A sparse covariance is taken to be no larger than the largest dense one.
    covariance = (
        getattr(problem, "covariance", 0) * columns * min(unknowns, LARGEST_COVARIANCE) ** 2
    )
    kept = _kept_entries(call, options, unknowns, gram) + _COLUMN_COPIES * covariance
    memory = _memory(scan, unknowns, columns, kept)
    # Of a linear system, rank 0 gathers x. Otherwise every rank holds all of x, and works on it.
    replicated = unknowns * columns + (0 if call == "solve" else _VECTORS * unknowns + kept)
    return Estimate(
        memory=memory if cached is None else max(memory, cached.memory),
        replicated=scan.item_size * replicated,
        unknowns=unknowns,
        result=scan.item_size * (2 * unknowns * columns + covariance),
        asks_client=scan.asks_client or bool(cached and cached.asks_client),
    )


def _check_shapes(task: Any) -> None:
    """Refuse an admitted task whose arrays cannot fit its matrix. The library checks the rest."""
    problem, call = getattr(task, which(task, "the task's problem")), call_of(task)
    if call == "minimize" and problem.fun.HasField("model"):
        problem = problem.fun.model
        rows, unknowns = shape_of("X", problem.x)
        unknowns, per_row = unknowns + problem.intercept, ["y", "sample_weights"]
    elif call == "minimize" and problem.fun.HasField("quadratic"):
        problem = problem.fun.quadratic
        (rows, unknowns), per_row = shape_of("H", problem.h), ["c"]
    elif call in ("solve", "lstsq"):
        rows, unknowns = shape_of("A", problem.a)
        per_row = ["b", "weights"] if call == "lstsq" else ["b"]
    else:
        return
    if call == "solve" and rows != unknowns:
        raise InputError(f"A has shape {rows, unknowns}, which is not square; use lstsq")
    arrays = [(name, getattr(problem, name), rows) for name in per_row]
    for name, array, length in (*arrays, ("x0", task.options.x0, unknowns)):
        if (shape := tuple(array.shape)) and shape[0] != length:
            raise InputError(f"{name} has shape {shape}, but must have {length} rows")
    if call != "minimize" and (count := _columns(task.options.x0)) not in (1, _answers(problem)):
        raise InputError(f"x0 has {count} columns, but b has {_answers(problem)}")


def admit_set_up(set_up: Any, limits: Limits) -> Estimate:
    scan = HeaderScan(set_up, limits)
    unknowns = shape_of("A", set_up.a)[1]
    options = _checked_options("solve", set_up.options)
    memory = _memory(scan, unknowns, 1, _kept_entries("solve", options, unknowns))
    return Estimate(
        memory=_allowed(memory, limits), unknowns=unknowns, asks_client=scan.asks_client
    )


def _checked_options(call: str, message: Any) -> Options:
    scalars = {field.name: value for field, value in message.ListFields() if not field.message_type}
    if message.preconditioner.HasField("name"):
        scalars["preconditioner"] = message.preconditioner.name
    return Options.checked(call, scalars)


def _memory(scan: HeaderScan, n: int, columns: int, kept_entries: int) -> int:
    entries = _VECTORS * scan.longest + _COLUMN_COPIES * n * columns + kept_entries
    return _MATRIX_COPIES * scan.array_bytes + scan.item_size * entries + _RESULT_BYTES * columns


def _kept_entries(call: str, options: Options, n: int, gram_entries: int = 0) -> int:
    """Count the numbers that a method keeps besides its work vectors."""
    if call == "solve":
        # Where the method is left to the planner, it may come to one that restarts.
        method = KRYLOV_METHODS.get(options.method)
        if method and not method.restarts:
            return 0
        restart = min(options.restart or (default_restart(n) if method else 0), n)
        return (2 * n + restart) * restart
    if (rows := STORAGE.get(call)) is None:
        return 0
    row = rows.get(options.method, rows[""])
    pairs = min(options.memory or row.pairs, row.most_pairs) if row.pairs else 0
    # Any method of `root` may take a Newton step by GMRES.
    basis = min(default_restart(n), n) if call == "root" else 0
    dense = row.dense_matrices * min(n, row.largest_dense) ** 2
    return 2 * (n + pairs) * pairs + n * basis + dense + row.gram_matrices * gram_entries


def _gram_entries(model: Any) -> int:
    """Bound the Gram matrix of a linear model, by its columns or, if they are fewer, its rows."""
    m, n = shape_of("X", model.x)
    most = _GRAM_GROWTH * (_rows(model.x.csr.values) if model.x.HasField("csr") else m * n)
    if model.l1:  # that of the columns in use is formed, and may be half as large
        return min(n * n, most // 2)
    return order**2 if (order := min(m, n)) ** 2 <= most else 0


def _allowed(memory: int, limits: Limits) -> int:
    if memory > limits.max_memory:
        raise over_limit(_needs(memory), "max-memory", show_size(limits.max_memory))
    return memory


def _needs(memory: int) -> str:
    return f"this problem with these options needs about {show_size(memory)} of memory"


def _rows(array: Any) -> int:
    return array.shape[0] if array.shape else 1


def _answers(problem: Any) -> int:
    """Count the columns of x: one for each of b, or for each value of damp."""
    damps = math.prod(problem.damps.shape[:8]) if hasattr(problem, "damps") else 1
    return _columns(problem.b) * damps


def _columns(array: Any) -> int:
    return math.prod(array.shape[1:8])


def _product(lengths: Any) -> int:
    """Multiply, but no further than is needed to pass any limit."""
    product = 1
    for length in lengths:
        product = min(product * length, 2**64)
    return product
