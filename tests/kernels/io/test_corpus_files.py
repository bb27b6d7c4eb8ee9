"""Published files, against SciPy's readers and against the same matrix in another format."""

import gzip

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from sklearn.datasets import load_svmlight_file

import krylane
from tests import corpus

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FORMATS, MATRICES = corpus.FOLDER / "formats", corpus.FOLDER / "matrices"
SYSTEMS = ("spd", "nonsymmetric", "sym-indefinite", "least-squares", "laplacian", "complex")


def assert_same(matrix, expected, tolerance=0.0):
    expected = sp.csr_array(expected)
    assert matrix.shape == expected.shape
    assert abs(matrix - expected).max() <= tolerance * abs(expected).max()


@pytest.mark.parametrize("path", corpus.files("format-valid", *SYSTEMS))
def test_valid_files_are_read(path):
    if path.suffix == ".pse":
        with pytest.raises(krylane.InputError, match="elemental"):
            krylane.read_matrix(path)
        return
    matrix = krylane.read_matrix(path)
    matrix.check_format(full_check=True)
    if path.name.startswith("vector"):
        assert krylane.read_vector(path).real.tolist() == [101, 202, 0, 404]
    elif ".mtx" in path.suffixes:
        assert_same(matrix, scipy.io.mmread(path))
    elif path.suffix == ".mat":
        assert_same(matrix, scipy.io.loadmat(path)["Problem"]["A"][0, 0])
    else:
        manifest = (corpus.FOLDER / "MANIFEST.tsv").read_text(encoding="utf-8").splitlines()
        row = next(line.split("\t") for line in manifest if f"/{path.name}\t" in line)
        stored = (
            sp.tril(matrix)
            if "type rsa" in row[-1].lower() or "type psa" in row[-1].lower()
            else matrix
        )
        assert [*matrix.shape, stored.nnz] == [int(cell) for cell in row[3:6]]


@pytest.mark.parametrize("path", corpus.files("format-invalid"))
def test_invalid_files_are_refused(path):
    for read in (krylane.read_matrix, krylane.read_vector):
        with pytest.raises(krylane.InputError, match=rf"{path.name}, line \d+: "):
            read(path)


@corpus.needed
@pytest.mark.parametrize("name", ["illc1033.rra", "well1850.rra", "west0479.rua", "west0479.rb"])
def test_harwell_boeing_agrees_with_matrix_market(name):
    path, twin = FORMATS / "hb" / name, MATRICES / f"{name.partition('.')[0]}.mtx.gz"
    assert_same(krylane.read_matrix(path), scipy.io.mmread(twin), 1e-14)
    if rhs := corpus.right_hand_side(twin):
        np.testing.assert_allclose(krylane.read_vector(path), scipy.io.mmread(rhs).ravel(), 1e-14)


@corpus.needed
def test_embedded_right_hand_sides():
    sparse = krylane.read_vector(FORMATS / "hb/mahindas.rua")
    assert (sparse.shape, np.count_nonzero(sparse)) == ((1258, 55), 162)
    problem = scipy.io.loadmat(FORMATS / "mat/Maragal_1.mat")["Problem"]
    assert (krylane.read_vector(FORMATS / "mat/Maragal_1.mat") == problem["b"][0, 0].ravel()).all()
    assert krylane.read_vector(FORMATS / "petsc/tiny_system_with_x0").shape == (4,)


@corpus.needed
@pytest.mark.parametrize("types", ["int32-float32", "int64-float64"])
def test_petsc_number_types_agree(types):
    expected = krylane.read_matrix(FORMATS / "petsc/spd-real-int32-float64")
    assert np.linalg.eigvalsh(expected.toarray()).min() > 0
    assert_same(krylane.read_matrix(FORMATS / f"petsc/spd-real-{types}"), expected, 1e-7)


@pytest.mark.parametrize("path", corpus.files("glm-binary", "glm-regression"))
def test_libsvm_agrees_with_scikit_learn(path):
    X, y = krylane.read_libsvm(path)
    with gzip.open(path) as file:
        expected, labels = load_svmlight_file(file)
    assert_same(X, expected)
    assert (y == labels).all()
