"""Whatever the numbers, they come back exactly; whatever the text, nothing else goes wrong."""

import io

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from krylane import InputError, read_libsvm, read_matrix, read_vector
from krylane.io import entries, text
from krylane.jit.io import numerals
from krylane.runtime import threads

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FINITE = st.floats(allow_nan=False, allow_infinity=False)
MATRICES = arrays(float, array_shapes(min_dims=2, max_dims=2), elements=FINITE | st.just(0.0))
BANNER = "%%MatrixMarket matrix coordinate real general\n"


def by_kernel(line, index_count=0):
    """Return the kernel's reading of a line with one value, or None if it declines."""
    indices, values = np.empty((index_count, 1), np.int32), np.empty((1, 1))
    data = np.frombuffer(f"{line}\n".encode(), np.uint8)
    return (
        values[0, 0]
        if numerals.parse_lines(data, numerals.POWERS, 0, indices, values) == 1
        else None
    )


@pytest.mark.parametrize("form", ["%r", "%.17g", "%.18e", "%.25E", "%.6e"])
def test_the_kernel_rounds_as_python_does(form):
    rng = np.random.default_rng(0)
    numbers = rng.standard_normal(20_000) * 10.0 ** rng.integers(-240, 240, 20_000)
    words = [form % number for number in [*numbers.tolist(), 0.5, -0.0, 6.0]]
    read = [(by_kernel(word), float(word)) for word in words]
    assert all(ours is None or ours.hex() == exact.hex() for ours, exact in read)
    assert sum(ours is None for ours, _ in read) < 20


@pytest.mark.parametrize(
    "line",
    ["1 1 1,5", "1 1 1.5 7", "1 1.5", "1 1 1-5", "1 1 1.2.3", "1 1 1e", "1 1-5", "1 1 .", "1 1 -",
     "1 1", "", "1 1 1e5e5", "1 1 1e999", "1 1 9007199254740993", "1 1\r2", "1 4294967297 1"],
)  # fmt: skip
def test_the_kernel_declines_what_is_doubtful(line):
    assert by_kernel(line, 2) is None


@given(st.text("0123456789" * 2 + ".eD+- ", max_size=24))
def test_the_kernel_never_misreads(word):
    value = by_kernel(word)
    assert value is None or value == text.to_real(word)


@pytest.mark.parametrize("untidy", [False, True])
def test_a_large_file_in_pieces(saved, monkeypatch, untidy):
    monkeypatch.setattr(entries, "KERNEL_BYTES", 1)
    monkeypatch.setattr(text, "PIECE", 1000)
    A = sp.random_array((90, 70), density=0.2, dtype=complex, rng=0)
    scipy.io.mmwrite(file := io.BytesIO(), A)
    lines = file.getvalue().decode().splitlines()
    if untidy:
        lines[500] = lines[500].replace(".", ",") + "\n% a note\n"
    with threads.limited_to(3):
        assert (read_matrix(saved("\r\n".join(lines))) != A).nnz == 0
        lines[900] += "x"
        with pytest.raises(InputError, match=f"line {901 + 2 * untidy}: "):
            read_matrix(saved("\n".join(lines)))


@given(MATRICES, st.booleans())
def test_matrix_market(saved, A, sparse):
    scipy.io.mmwrite(file := io.BytesIO(), sp.coo_array(A) if sparse else A)
    assert (read_matrix(saved(file.getvalue())).toarray() == A).all()


@given(MATRICES.filter(np.any))
def test_harwell_boeing(saved, A):
    scipy.io.hb_write(file := io.StringIO(), sp.csc_array(A))
    assert (read_matrix(saved(file.getvalue())).toarray() == A).all()


@given(MATRICES, st.sampled_from([",.", ";,", "\t.", " .", "\t,"]))
def test_dense_tables(saved, A, marks):
    separator, decimal = marks
    rows = (separator.join(f"{x:.17e}".replace(".", decimal) for x in row) for row in A)
    read = read_matrix(saved("\n".join(rows)), layout="dense", decimal=decimal)
    assert (read.toarray() == A).all()


@given(MATRICES, st.randoms(), st.sampled_from([0, 1]))
def test_libsvm(saved, A, random, base):
    lines = []
    for row in A.tolist():
        features = [f"{at}:{value!r}" for at, value in enumerate(row, base)]
        lines.append(" ".join([repr(row[0]), *random.sample(features, len(row))]))
    X, y = read_libsvm(saved("\n".join(lines)))
    assert (X.toarray() == A).all()
    assert (y == A[:, 0]).all()


@given(st.sampled_from(["", BANNER + "2 2 2\n"]), st.text('012 \n\n\t,;:."e-#%x', max_size=40))
def test_any_text_is_read_or_refused(saved, start, rest):
    path = saved(start + rest)
    for read in (read_matrix, read_vector, lambda path: read_libsvm(path)[0]):
        try:
            array = read(path)
        except InputError as error:
            assert str(error).startswith(str(path))
        else:
            assert np.isfinite(array.data if sp.issparse(array) else array).all()
