"""Binary formats and archives, as other programs write them, and our own writer."""

import gzip
import io
import struct
import tarfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from krylane import InputError, read_matrix, read_vector, write_vector
from krylane.io import source, writing

A = sp.csr_array([[4.0, 1, 0, 0], [2, 5, 0, 1e-300], [0, 0, 6, 0], [0, 3, 0, np.pi]])
B = np.array([1 / 3, -2e-308, 1e300, 0.1])


def written(write, *arguments, **keywords):
    file = io.BytesIO()
    write(file, *arguments, **keywords)
    return file.getvalue()


def tar(file, members):
    with tarfile.open(fileobj=file, mode="w:gz") as archive:
        for name, data in members.items():
            member = tarfile.TarInfo(name)
            member.size = len(data)
            archive.addfile(member, io.BytesIO(data))


def petsc(index=">i4", scalar=">f8"):
    integers = np.r_[1211216, 4, 4, A.nnz, np.diff(A.indptr), A.indices]
    parts = (integers, index), (A.data, scalar), ([1211214, 4], index), (B, scalar)
    return b"".join(np.asarray(part, dtype).tobytes() for part, dtype in parts)


COLLECTION = {
    "heat/heat_b.mtx": written(scipy.io.mmwrite, B[:, None]),
    "heat/heat.mtx": written(scipy.io.mmwrite, A),
    "heat/heat_coord.mtx": written(scipy.io.mmwrite, np.ones((4, 2))),
}
SYSTEMS = {
    "collection": written(tar, COLLECTION),
    "mat": written(scipy.io.savemat, {"K": A, "b": B, "title": "heat", "n": 4}),
    "mat compressed": written(scipy.io.savemat, {"Problem": {"A": A, "b": B}}, do_compression=True),
    "mat level 4": written(scipy.io.savemat, {"A": A, "b": B}, format="4"),
    "npz": written(np.savez_compressed, A=A.toarray(), b=B),
    "petsc": petsc(),
    "petsc wide": petsc(">i8", ">c16"),
}


@pytest.mark.parametrize("name", SYSTEMS)
@pytest.mark.parametrize("mapped", [False, True])
def test_a_whole_system_in_one_file(saved, monkeypatch, name, mapped):
    if mapped:  # as a large file is
        monkeypatch.setattr(source, "PIECE", 16)
    path = saved(SYSTEMS[name])
    assert (read_matrix(path) != A).nnz == 0
    assert (read_vector(path) == B).all()


@pytest.mark.parametrize("name", SYSTEMS)
def test_damage_never_gives_more_than_an_input_error(saved, name):
    rng, refused = np.random.default_rng(0), 0
    clean = gzip.decompress(SYSTEMS[name]) if name == "collection" else SYSTEMS[name]
    for trial in range(150):
        data = bytearray(clean[: None if trial % 3 else rng.integers(1, len(clean))])
        data[rng.integers(len(data))] = rng.choice([0, 1, 127, 255])
        try:
            read_matrix(saved(bytes(data))).check_format(full_check=True)
        except InputError:
            refused += 1
    assert refused


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia"])
def test_scipy_npz(saved, layout):
    matrix = (A * (1 + 2j)).asformat(layout)
    assert (read_matrix(saved(written(sp.save_npz, matrix))) != matrix).nnz == 0


@pytest.mark.parametrize("dtype", ["?", "i1", ">f4", "c8"])
def test_dense_arrays_of_any_type(saved, dtype):
    dense = np.asfortranarray([[1, 0, 2], [0, 3, 0]], dtype)
    for data in (written(np.save, dense), written(scipy.io.savemat, {"M": dense})):
        assert (read_matrix(saved(data)).toarray() == dense).all()


@pytest.mark.parametrize(("order", "kind"), [("<", 0), (">", 1000)])
def test_matlab_4_in_either_byte_order(saved, order, kind):
    def variable(name, kind, array):
        header = struct.pack(order + "5i", kind, *array.shape, 0, 2) + name + b"\0"
        return header + array.astype(order + "f8").tobytes("F")

    rows, columns, values = sp.find(A)
    triplets = np.r_[np.c_[rows + 1, columns + 1, values], [[4, 4, 0]]]
    path = saved(variable(b"A", kind + 2, triplets) + variable(b"b", kind, B[:, None]))
    assert (read_matrix(path) != A).nnz == 0
    assert (read_vector(path) == B).all()


def huge_npy(file):
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**9, 10**3)}
    np.lib.format.write_array_header_1_0(file, header)


CSR = {"format": "csr", "shape": (1, 1), "data": [1.0], "indptr": [0, 1]}


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (written(np.save, np.array([{}]), allow_pickle=True), "pickled"),
        (written(np.savez, A=np.array([{}])), "pickled"),
        (written(huge_npy), "promises 8000000000000 bytes"),
        (written(np.save, [[1, np.nan]]), r"at \[0, 1\] is nan"),
        (written(np.save, np.ones((2, 2, 2))), "more than two dimensions"),
        (written(np.savez, **CSR, indices=[5]), "column index 5"),
        (written(np.savez, K=np.eye(2), M=np.eye(2)), r"several arrays \('K', 'M'\)"),
        (b"MATLAB 7.3".ljust(124) + b"\0\x02IM", "7.3"),
        (petsc()[:90], "number type"),
        (petsc()[:-3], "ends within its right-hand side"),
        (struct.pack(">4i", 1211216, 2**31 - 1, 2**31 - 1, 2**31 - 1), "cut short"),
        (gzip.compress(b"1\n" * 99)[:-5], "cut short"),
        (written(tar, {"one": b"1", "two": b"2"}), "cannot tell which"),
        (bytes(range(256)), "neither text nor"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(saved, data, message):
    with pytest.raises(InputError, match=message):
        read_matrix(saved(data))


def test_unpacking_stops_at_the_limit(saved, monkeypatch):
    monkeypatch.setattr(source, "most_bytes", lambda: 1000)
    with pytest.raises(InputError, match="unpacks to over 1000 bytes"):
        read_vector(saved(gzip.compress(b"1\n" * 9999)))


@pytest.mark.parametrize("x", [B, B * (1 - 1j), np.c_[B, -B]], ids=["real", "complex", "columns"])
@pytest.mark.parametrize("suffix", [".npy", ".mtx", ".csv", ".txt", ".mat"])
def test_solutions_keep_every_digit(tmp_path, suffix, x):
    path = tmp_path / f"x{suffix}"
    write_vector(path, x)
    others = {
        ".npy": np.load,
        ".mtx": scipy.io.mmread,
        ".csv": lambda path: np.loadtxt(path, x.dtype, delimiter=","),
        ".txt": lambda path: np.loadtxt(path, x.dtype),
        ".mat": lambda path: scipy.io.loadmat(path)["x"],
    }
    assert (others[suffix](path).reshape(x.shape) == x).all()
    assert read_vector(path).tolist() == x.tolist()
    assert list(tmp_path.iterdir()) == [path]


def test_a_failed_write_leaves_the_old_file(saved):
    path = saved("old")
    with pytest.raises(OSError, match="full"), writing.replacing(path) as file:
        file.write(b"new")
        raise OSError("full")
    assert path.read_text() == "old"
    assert list(path.parent.iterdir()) == [path]


def petsc_vector(values, scalar):
    return struct.pack(">2i", 1211214, len(values)) + np.asarray(values, scalar).tobytes()


def test_petsc_single_complex_does_not_pass_for_double(saved):
    real, imaginary = np.random.default_rng(0).standard_normal((2, 50))
    with pytest.raises(InputError, match=r"number type .* single-precision complex"):
        read_vector(saved(petsc_vector(real + 1j * imaginary, ">c8")))
    for values in (real, real[:5] + 1j * imaginary[:5], [4, -1], [4 - 0.1j, -1]):
        with pytest.warns(UserWarning, match="single-precision complex"):
            read_vector(saved(petsc_vector(values, ">c8")))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("unit", [1e-8, 1.0, 1e7])
def test_petsc_single_complex_of_many_kinds(saved, unit):
    u, v = np.random.default_rng(1).standard_normal((2, 40))
    stencil = np.tile([4.0, -1], 20) / 37**2
    for values in (u + 0.5j, u + 1e-9j * v, 1j * v, stencil * (1 + 0.3j), np.r_[1e20, u + 1j * v]):
        with pytest.raises((InputError, UserWarning), match="single-precision complex"):
            read_vector(saved(petsc_vector(unit * values, ">c8")))


def test_petsc_quadruple_does_not_pass_for_complex(saved):
    four, minus_one = (bytes.fromhex(head).ljust(16, b"\0") for head in ("4001", "bfff"))
    with pytest.warns(UserWarning, match="quadruple"):
        read_vector(saved(struct.pack(">2i", 1211214, 2) + four + minus_one))


@pytest.mark.filterwarnings("error")
def test_petsc_doubles_draw_no_doubt(saved):
    noise = np.random.default_rng(0).standard_normal(50)
    for values in (noise, noise.round(2), noise.astype("f4"), [4, -1], [4e6, -999_999], [0.11]):
        assert np.array_equal(read_vector(saved(petsc_vector(values, ">f8"))), values)


@pytest.mark.parametrize("name", ["b", "rhs"])
def test_a_right_hand_side_beside_a_sparse_matrix(saved, name):
    parts = dict(np.load(io.BytesIO(written(sp.save_npz, A))))
    assert np.array_equal(read_vector(saved(written(np.savez, **parts, **{name: B}))), B)
