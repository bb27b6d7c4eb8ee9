"""What Octave, Abaqus and hypre write is read, and PETSc's and FreeFEM's text refused by name."""

import numpy as np
import pytest
import scipy.sparse as sp

from krylane import InputError, read_matrix, read_vector

pytestmark = pytest.mark.filterwarnings("error")


def octave(name, kind, body, **keywords):
    head = {"name": name, "type": kind, **keywords}
    return "".join(f"# {key}: {value}\n" for key, value in head.items()) + body + "\n\n"


SPARSE = octave("A", "sparse matrix", "1 1 4\n2 1 -2\n1 2 1.5\n", nnz=3, rows=3, columns=2)
COLUMN = octave("b", "matrix", " 1\n 2\n 3\n", rows=3, columns=1)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (SPARSE, [[4, 1.5], [-2, 0], [0, 0]]),
        (octave("Z", "sparse complex matrix", "1 2 (0,2)", nnz=1, rows=1, columns=2), [[0, 2j]]),
        (octave("E", "sparse matrix", "", nnz=0, rows=2, columns=2), [[0, 0], [0, 0]]),
        (octave("D", "matrix", " 1 1 2\n 2 2 3\n", rows=2, columns=3), [[1, 1, 2], [2, 2, 3]]),
        (octave("C", "complex matrix", " (1,2) (3,0)\n", rows=1, columns=2), [[1 + 2j, 3]]),
        (octave("I", "diagonal matrix", "2\n3\n", rows=2, columns=2), [[2, 0], [0, 3]]),
        (octave("n", "int32 matrix", " 2 2\n 1\n 3\n 2\n 4\n", ndims=2), [[1, 2], [3, 4]]),
    ],
)  # fmt: skip
def test_octave_matrices(saved, text, expected):
    assert read_matrix(saved("# Created by Octave 7.3.0\n" + text)).toarray().tolist() == expected


def test_an_octave_workspace(saved):
    others = octave("t", "string", "1 2\n", elements=1, length=3) + octave("s", "scalar", "3\n")
    struct = octave("P", "scalar struct", " 1 1\n# length: 2\n" + SPARSE + COLUMN, ndims=2)
    path = saved(others * 3 + struct + octave("w", "matrix", "", rows=0, columns=0))
    assert read_matrix(path).toarray().tolist() == [[4, 1.5], [-2, 0], [0, 0]]
    assert read_vector(path).tolist() == [1, 2, 3]
    with pytest.warns(UserWarning, match="'r', a double_range, is left out"):
        read_matrix(saved(SPARSE + octave("r", "double_range", "# base, limit, increment\n1 3 1")))


def test_triplets_in_a_dense_octave_variable(saved):
    path = saved(octave("T", "matrix", " 1 1 2\n 2 2 3\n", rows=2, columns=3))
    assert read_matrix(path, layout="triplets").toarray().tolist() == [[2, 0], [0, 3]]


def test_comments_like_octaves_above_a_table(saved):
    assert read_vector(saved("# name: load\n# type: force\n1.5\n2.5\n")).tolist() == [1.5, 2.5]


def abaqus(matrix, unknowns):
    entries = zip(*sp.find(matrix), strict=True)
    return "".join(f"{unknowns[i]}, {unknowns[j]}, {value: .15e}\n" for i, j, value in entries)


@pytest.mark.parametrize("part", [np.tril, np.triu, np.array])
def test_abaqus_rows_are_sorted_by_node_and_degree_of_freedom(saved, part):
    unknowns = ["-2,1", "-1,1", "7,1", "7,2", "7,6", "10,1", "10,2", "300,11"]
    rng = np.random.default_rng(0)
    K = rng.integers(-2, 3, (8, 8)) + 9 * np.eye(8)
    K = K if part is np.array else K + K.T
    order = rng.permutation(8)
    text = abaqus(part(K[order][:, order]), [unknowns[at] for at in order])
    assert np.array_equal(read_matrix(saved(text)).toarray(), K)


def test_abaqus_without_a_whole_diagonal(saved):
    K = [[4, 0, 1], [0, 4, 1], [1, 1, 0]]
    path = saved(abaqus(np.tril(K), ["1,1", "1,2", "2,1"]))
    with pytest.warns(UserWarning, match="read as Abaqus"):
        assert read_matrix(path).toarray().tolist() == K
    assert read_matrix(path, layout="triplets").toarray().tolist() == K
    assert read_matrix(path, layout="dense").shape == (4, 5)


@pytest.mark.parametrize("most", [1, 2, 9])
def test_five_columns_of_counts_are_not_abaqus(saved, most):
    rows = np.random.default_rng(0).integers(1, most + 1, (30, 5)).tolist()
    text = "\n".join(",".join(map(str, row)) for row in rows)
    assert read_matrix(saved(text)).toarray().tolist() == rows


@pytest.mark.parametrize("base", [0, 1])
def test_hypre(saved, base):
    i, j, k = range(base, base + 3)
    text = f"{i} {k} {i} {k}\n{i} {i} 4.0e+00\n{i} {j} -1.0e+00\n{j} {j} 3.0e+00\n"
    assert read_matrix(saved(text)).toarray().tolist() == [[4, -1, 0], [0, 3, 0], [0, 0, 0]]
    text = f"{i} {k}\n{i} 7.0e+00\n{j} -1.5e+00\n{k} 0.0e+00\n"
    assert read_vector(saved(text)).tolist() == [7, -1.5, 0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SPARSE.replace("1 2 1.5\n", ""), "Octave's variable 'A' is damaged or cut short"),
        (SPARSE.replace("2 1 -2", "4 1 -2"), "line 7: row index 4"),
        (SPARSE.replace("2 1 -2", "2.5 1 -2"), "damaged"),
        (COLUMN.replace(" 3\n", " 9999999999\n", 1), "damaged"),
        (COLUMN.replace(" 2\n", " NA\n"), "line 6: 'NA' is not a number"),
        (SPARSE.replace("2 1 -2", "2j 1 -2"), "damaged"),
        (COLUMN * 3, "several arrays"),
        ("Octave-1-L\0\1\0\0\0A", "Octave's binary format"),
        ("** Assembled nodal loads\n*CLOAD, REAL\n2,3,  5.4e+04\n", "Abaqus load vector"),
        ("0 1 0 1\n0 0 4.0\n1 1 4.0\n1 2 -1.0\n", "one rank's part of a hypre IJ matrix"),
        ("2 3 2 3\n2 2 4.0\n3 3 4.0\n", "one rank's part of a hypre IJ matrix"),
        ("2 3\n2 1.5\n3 2.5\n", "one rank's part of a hypre IJ vector"),
        ("#  HashMatrix Matrix (COO) 0x55c8\n# n m nnz\n1 1 1 0 0 0 0 \n 0 0 4\n", "FreeFEM"),
        ("# Sparse Matrix (Morse)  0x55c8\n1 1 0  1\n 1 1 4\n", "FreeFEM"),
        ("3\t\n\t1.5\t  2\t  3\t", "FreeFEM"),
        ("2 2\t\n\t 1.5   2\n\t   3   4\n\t", "FreeFEM"),
        ("Mat Object: 1 MPI process\n  type: seqaij\nrow 0: (0, 4.)\n", "PETSc.*binary"),
        ("%Vec Object: 1 MPI process\n%  type: seq\nVec_0 = [\n1.0\n];\n", "PETSc.*binary"),
        ("Vec Object: 2 MPI processes\n  type: mpi\nProcess [0]\n1.\nProcess [1]\n2.\n", "PETSc"),
        ("% Size = 1 1\nzzz = zeros(1,3);\nzzz = [\n1 1  4.0\n];\n", "PETSc"),
    ],
)
def test_refusals(saved, text, message):
    with pytest.raises(InputError, match=message):
        read_vector(saved(text))


def test_petscs_plain_view_of_a_vector(saved):
    text = "Vec Object: 1 MPI process\n  type: seq\n1.5\n2.\n"
    assert read_vector(saved(text)).tolist() == [1.5, 2]
