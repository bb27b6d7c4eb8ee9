"""Dense products in the processor's own vector registers, for real and complex numbers.

They stand in for BLAS. A product reads the factor where it lies and subtracts straight into
scattered rows, which spares BLAS's packing and a pass to scatter, and needs no threads of its own.

Vectors are read and written whole, so a row may be overrun by up to `lanes` − 1 entries. Callers
leave room for that, and put zeros in B's unused lanes wherever the overrun entries matter.
"""

from typing import Any

import numba
from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.extending import intrinsic

_FEATURES = numba.config.CPU_FEATURES
if _FEATURES is None:
    _FEATURES = binding.get_host_cpu_features().flatten()
#: The bytes in a vector register.
VECTOR_BYTES = 64 if "+avx512f" in _FEATURES else 32 if "+avx" in _FEATURES else 16
#: The vectors across a tile: as many as let its sums stay in 32 registers, or in 16.
TILE_VECTORS = (
    4 if "+avx512f" in _FEATURES or not binding.get_process_triple().startswith("x86") else 2
)

_INT, _WORD = ir.IntType(64), ir.IntType(32)
_FUSED = ("contract",)


class _Vectors:
    """Emits vector instructions for one number type. A complex number is two adjacent reals."""

    def __init__(self, context: Any, builder: Any, kind: Any) -> None:
        self.context, self.builder = context, builder
        self.is_complex = isinstance(kind, types.Complex)
        self.lanes = 8 * VECTOR_BYTES // kind.bitwidth
        self.count = self.lanes * (1 + self.is_complex)
        self.type = ir.VectorType(self._real(kind), self.count)
        self.signs = self.type([-1.0, 1.0] * (self.count // 2))

    def _real(self, kind: Any) -> Any:
        return self.context.get_data_type(getattr(kind, "underlying_float", kind))

    def load(self, address: Any, kind: Any = None) -> Any:
        """Load a vector, widening it if it is stored as the narrower `kind`."""
        stored = self.type if kind is None else ir.VectorType(self._real(kind), self.count)
        vector = self.builder.load(self.builder.bitcast(address, stored.as_pointer()), align=4)
        return vector if stored == self.type else self.builder.fpext(vector, self.type)

    def store(self, vector: Any, address: Any) -> None:
        self.builder.store(vector, self.builder.bitcast(address, self.type.as_pointer()), align=4)

    def shuffle(self, vector: Any, lanes: list[int]) -> Any:
        return self.builder.shuffle_vector(vector, vector, ir.VectorType(_WORD, len(lanes))(lanes))

    def spread(self, scalar: Any) -> Any:
        vector = ir.VectorType(scalar.type, self.count)(ir.Undefined)
        return self.shuffle(self.builder.insert_element(vector, scalar, _WORD(0)), [0] * self.count)

    def swapped(self, vector: Any) -> Any:
        return self.shuffle(vector, [k ^ 1 for k in range(self.count)])

    def factors(self, number: Any) -> list[Any]:
        """Return a number's parts, each in every lane."""
        if not self.is_complex:
            return [self.spread(number)]
        return [self.spread(self.builder.extract_value(number, part)) for part in range(2)]

    def terms(self, vector: Any) -> list[Any]:
        """Return what a number's `factors` multiply: the vector, and i times it."""
        if not self.is_complex:
            return [vector]
        return [vector, self.builder.fmul(self.swapped(vector), self.signs)]

    def accumulate(self, total: Any, factors: list[Any], terms: list[Any], add: Any = None) -> Any:
        for factor, term in zip(factors, terms, strict=True):
            product = self.builder.fmul(factor, term, flags=_FUSED)
            total = (add or self.builder.fadd)(total, product, flags=_FUSED)
        return total

    def sum(self, vector: Any) -> Any:
        length = self.count
        while (length := length // 2) >= 1:
            halves = (self.shuffle(vector, list(range(k, k + length))) for k in (0, length))
            vector = self.builder.fadd(*halves)
        return self.builder.extract_element(vector, _WORD(0))


@intrinsic
def lanes(context: Any, address: Any) -> Any:
    """Return how many numbers of this type a vector holds."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _INT(8 * VECTOR_BYTES // address.dtype.bitwidth)

    return types.int64(address), generate


@intrinsic
def subtract_multiple(context: Any, y: Any, factor: Any, x: Any) -> Any:
    """y −= factor · x, on one vector."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        v = _Vectors(context, builder, y.dtype)
        factors, terms = v.factors(arguments[1]), v.terms(v.load(arguments[2]))
        v.store(v.accumulate(v.load(arguments[0]), factors, terms, builder.fsub), arguments[0])

    return types.none(y, y.dtype, x), generate


@intrinsic
def dot(context: Any, a: Any, x: Any, length: Any) -> Any:
    """Return Σ a[k] x[k], without conjugates, in the precision of x."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        v, n = _Vectors(context, builder, x.dtype), arguments[2]
        sums = [cgutils.alloca_once_value(builder, v.type(None)) for _ in range(1 + v.is_complex)]
        numbers = ir.VectorType(_WORD, v.count)([k // len(sums) for k in range(v.count)])
        with cgutils.for_range_slice(builder, _INT(0), n, _INT(v.lanes)) as (k, _):
            inside = builder.icmp_signed(
                "<", numbers, v.spread(builder.trunc(builder.sub(n, k), _WORD))
            )
            left, right = (
                builder.select(inside, v.load(builder.gep(address, [k]), kind.dtype), v.type(None))
                for address, kind in zip(arguments, (a, x), strict=False)
            )
            for total, term in zip(sums, (right, v.swapped(right)), strict=False):
                builder.store(v.accumulate(builder.load(total), [left], [term]), total)
        if not v.is_complex:
            return v.sum(builder.load(sums[0]))
        number = context.make_complex(builder, x.dtype)
        number.real = builder.fneg(v.sum(builder.fmul(builder.load(sums[0]), v.signs)))
        number.imag = v.sum(builder.load(sums[1]))
        return number._getvalue()

    return x.dtype(a, x, types.int64), generate


def _product(real_rows: int, complex_rows: int) -> Any:
    """Make the product whose tiles have this many rows."""

    def declare(
        context: Any, C: Any, C_step: Any, rows: Any, starts: Any, A: Any, A_down: Any,
        A_across: Any, B: Any, B_step: Any, height: Any, depth: Any, vectors: Any,
    ) -> Any:  # fmt: skip
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            tile_rows = complex_rows if isinstance(C.dtype, types.Complex) else real_rows
            name = f"krylane_product_{tile_rows}_{C.dtype}_{B.dtype}"
            kind = ir.FunctionType(ir.VoidType(), [each.type for each in arguments])
            function = cgutils.get_or_insert_function(builder.module, kind, name)
            if function.is_declaration:
                function.linkage = "linkonce_odr"
                function.attributes.add("noinline")
                inner = ir.IRBuilder(function.append_basic_block())
                for count in range(1, TILE_VECTORS + 1):
                    with inner.if_then(inner.icmp_signed("==", function.args[-1], _INT(count))):
                        v = _Vectors(context, inner, C.dtype)
                        _emit_tiles(v, B.dtype, tile_rows, count, *function.args[:-1])
                inner.ret_void()
            builder.call(function, arguments)

        size = types.int64
        return types.none(C, size, rows, starts, A, size, size, B, size, size, size, size), generate

    return intrinsic(declare)


def _emit_tiles(v: _Vectors, B_kind: Any, tile_rows: int, count: int, *arguments: Any) -> None:
    C, C_step, rows, starts, A, A_down, A_across, B, B_step, height, depth = arguments
    b = v.builder

    def index(array: Any, k: Any) -> Any:
        return b.sext(b.load(b.gep(array, [k])), _INT)

    def prefetch(address: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _WORD, _WORD, _WORD])
        function = cgutils.get_or_insert_function(b.module, kind, "llvm.prefetch.p0")
        b.call(function, [b.bitcast(address, kind.args[0]), _WORD(0), _WORD(3), _WORD(1)])

    columns, last = [index(starts, _INT(c)) for c in range(count)], b.sub(height, _INT(1))
    with cgutils.for_range_slice(b, _INT(0), height, _INT(tile_rows)) as (top, _):
        # The rows that a last tile lacks repeat its final row, and are not stored.
        wanted = [b.add(top, _INT(r)) for r in range(tile_rows)]
        used = [b.select(b.icmp_signed("<", i, last), i, last) for i in wanted]
        lines = [b.gep(A, [b.mul(i, A_down)]) for i in used]
        following = b.gep(lines[0], [b.mul(_INT(2 * tile_rows), A_down)])
        sums = [[cgutils.alloca_once_value(b, v.type(None)) for _ in columns] for _ in lines]
        for i in used if tile_rows > 1 else ():
            target = b.gep(C, [b.mul(index(rows, i), C_step)])
            for column in columns:
                prefetch(b.gep(target, [column]))
        with cgutils.for_range(b, depth) as loop:
            line = b.gep(B, [b.mul(loop.index, B_step)])
            loaded = [v.load(b.gep(line, [_INT(c * v.lanes)]), B_kind) for c in range(count)]
            terms = [v.terms(vector) for vector in loaded]
            if tile_rows > 1:
                prefetch(b.gep(following, [b.mul(loop.index, _INT(tile_rows))]))
            for address, row in zip(lines, sums, strict=True):
                factors = v.factors(b.load(b.gep(address, [b.mul(loop.index, A_across)])))
                for total, term in zip(row, terms, strict=True):
                    b.store(v.accumulate(b.load(total), factors, term), total)
        for i, row in zip(wanted, sums, strict=True):
            with b.if_then(b.icmp_signed("<=", i, last), likely=True):
                target = b.gep(C, [b.mul(index(rows, i), C_step)])
                for total, column in zip(row, columns, strict=True):
                    address = b.gep(target, [column])
                    v.store(b.fsub(v.load(address), b.load(total)), address)


#: C[rows[i], starts[c] + lane] −= Σₖ A[i, k] B[k, c · lanes + lane], for i below `height`, k below
#: `depth` and c below `vectors`, which is at most TILE_VECTORS. Each matrix comes with its strides.
subtract_product = _product(6, 4)
#: The same where A has one row. B may be stored in lower precision.
subtract_row_product = _product(1, 1)
