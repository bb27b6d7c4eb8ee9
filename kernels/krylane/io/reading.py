"""The readers: each tells a file's format from its content, and returns checked arrays."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp

from krylane.errors import unknown_name
from krylane.io import (
    archives,
    contents,
    exports,
    harwell_boeing,
    libsvm,
    matlab,
    matrix_market,
    numpy_files,
    octave,
    petsc,
    tables,
)
from krylane.io.contents import Contents
from krylane.io.source import FilePath, Listener, Source, open_source
from krylane.io.text import as_text


def read_matrix(
    path: FilePath, *, layout: str | None = None, decimal: str | None = None
) -> sp.csr_array:
    r"""Read a matrix from a file.

    The file may be Matrix Market, Harwell-Boeing, Rutherford-Boeing, MATLAB, Octave, PETSc, hypre,
    Abaqus, .npz, .npy, text or CSV. Where one reading is likely but not certain, it comes with a
    `UserWarning`.

    Parameters
    ----------
    path : str or path
        A file, which may be compressed. Its format is told from its content.
    layout : {'triplets', 'dense'}, optional
        What the rows of a table are, where it leaves that open.
    decimal : {'.', ','}, optional
        The decimal mark, where a table leaves it open.

    Returns
    -------
    scipy.sparse.csr_array
        Of float64 or complex128. Repeated entries are summed.

    Raises
    ------
    InputError
        If the file is missing, broken or ambiguous. The message names the line and the cause.

    Examples
    --------
    >>> import krylane
    >>> from pathlib import Path
    >>> _ = Path("A.csv").write_text("row,column,value\n1,1,4.5\n2,2,3\n")
    >>> krylane.read_matrix("A.csv").toarray().tolist()
    [[4.5, 0.0], [0.0, 3.0]]
    """
    return Reader(layout, decimal).system(path, with_rhs=False)[0]


def read_vector(path: FilePath, *, decimal: str | None = None) -> np.ndarray:
    r"""Read a vector, or several columns, from a file in any format of `read_matrix`.

    Of a file that holds a whole system, it reads the right-hand side.

    Parameters
    ----------
    path : str or path
        A file, which may be compressed. Its format is told from its content.
    decimal : {'.', ','}, optional
        The decimal mark, where a table leaves it open.

    Returns
    -------
    ndarray
        Flat for one row or one column, and with two axes otherwise.

    Raises
    ------
    InputError
        If the file is missing, broken or ambiguous. The message names the line and the cause.

    Examples
    --------
    >>> import krylane
    >>> from pathlib import Path
    >>> _ = Path("b.csv").write_text("1,5\n2,25\n")
    >>> krylane.read_vector("b.csv", decimal=",").tolist()
    [1.5, 2.25]
    """
    return Reader(decimal=decimal).vector(path)


def read_libsvm(path: FilePath) -> tuple[sp.csr_array, np.ndarray]:
    r"""Read samples in LIBSVM's format.

    Parameters
    ----------
    path : str or path
        A file, which may be compressed. Its features count from one, unless one of them is 0.

    Returns
    -------
    X : scipy.sparse.csr_array
        A row of features for each sample.
    y : ndarray
        The labels.

    Raises
    ------
    InputError
        If the file is missing, broken or ambiguous. The message names the line and the cause.

    Examples
    --------
    >>> import krylane
    >>> from pathlib import Path
    >>> _ = Path("data.svm").write_text("+1 1:0.5 3:2\n-1 2:1\n")
    >>> X, y = krylane.read_libsvm("data.svm")
    >>> X.shape, y.tolist()
    ((2, 3), [1.0, -1.0])
    """
    return Reader().libsvm(path)


@dataclass(frozen=True)
class Reader:
    """Reads files with given settings for ambiguous tables, and reports to a listener."""

    layout: str | None = None
    decimal: str | None = None
    listener: Listener = field(default_factory=Listener)

    def __post_init__(self) -> None:
        if self.layout not in (None, *tables.LAYOUTS):
            raise unknown_name("layout", self.layout, tables.LAYOUTS)
        if self.decimal not in (None, ".", ","):
            raise unknown_name("decimal mark", self.decimal, ("'.'", "','"))

    def system(
        self, path: FilePath, *, with_rhs: bool = True
    ) -> tuple[sp.csr_array, np.ndarray | None]:
        """Return a file's matrix, and its right-hand side if it has one."""
        source = open_source(path, self.listener)
        found = self._contents(source, vector=False)
        has_rhs = with_rhs and found.rhs is not None
        return _as_matrix(source, found.array), _as_vector(source, found.rhs) if has_rhs else None

    def vector(self, path: FilePath) -> np.ndarray:
        source = open_source(path, self.listener)
        found = self._contents(source, vector=True)
        return _as_vector(source, found.array if found.rhs is None else found.rhs)

    def libsvm(self, path: FilePath) -> tuple[sp.csr_array, np.ndarray]:
        source = open_source(path, self.listener)
        if archives.recognises(source):
            source, _ = archives.choose(source, archives.members(source))
        return libsvm.read(as_text(source))

    def _contents(self, source: Source, *, vector: bool) -> Contents:
        if not archives.recognises(source):
            return self._single(source, vector=vector)
        files = archives.members(source)
        if files and all(map(numpy_files.recognises, files.values())):
            return numpy_files.read_archive(source, files)
        main, rhs = archives.choose(source, files)
        if rhs is None:
            return self._single(main, vector=vector)
        matrix = None if vector else self._single(main, vector=False).array
        return Contents(matrix, self._single(rhs, vector=True).array)

    def _single(self, source: Source, *, vector: bool) -> Contents:
        if numpy_files.recognises(source):
            return Contents(numpy_files.read_array(source))
        for binary in (petsc, matlab):
            if binary.recognises(source):
                return binary.read(source)
        if source.data[:9] == b"Octave-1-":
            raise source.error("this is Octave's binary format; save it with '-text' or '-v7'")
        source = as_text(source)
        for text in (matrix_market, harwell_boeing):
            if text.recognises(source):
                return text.read(source)
        if octave.recognises(source):
            found = octave.read(source)
            # A dense variable may itself be a table of triplets, as `spconvert` takes.
            if vector or self.layout != "triplets" or sp.issparse(found.array):
                return found
        exports.refuse_unsupported(source)
        if (matrix := exports.hypre_matrix(source)) is not None:
            return Contents(matrix)
        if vector:
            return Contents(tables.read_vector(source, self.decimal))
        return Contents(tables.read_matrix(source, self.layout, self.decimal))


def _as_matrix(source: Source, array: Any) -> sp.csr_array:
    if not sp.issparse(array):
        array = _checked_dense(source, array)
        array = array if array.ndim == 2 else array.reshape(-1, 1)
    contents.check_claimed_size(source, array.shape[0], array.size)
    matrix = sp.csr_array(array)
    matrix.sum_duplicates()
    # Finite entries may still add up to infinity.
    contents.check_finite(source, matrix.data)
    return matrix


def _as_vector(source: Source, array: Any) -> np.ndarray:
    if sp.issparse(array):
        rows, columns = array.shape
        if rows == columns > 1:
            raise source.error(f"it holds a {rows} x {columns} sparse matrix, not a vector")
        contents.check_claimed_size(source, rows * columns, array.size, "values")
        array = array.toarray()
    array = np.ascontiguousarray(_checked_dense(source, array))
    return array.reshape(-1) if 1 in array.shape else array


def _checked_dense(source: Source, array: np.ndarray) -> np.ndarray:
    if array.ndim > 2:
        raise source.error(f"its array has shape {array.shape}: more than two dimensions")
    with np.errstate(all="ignore"):
        array = contents.as_doubles(source, np.atleast_1d(array))
    contents.check_finite(source, array)
    return array
