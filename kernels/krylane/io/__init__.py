"""Reading users' files, whose format is told from the content, and writing solutions."""

from krylane.io.reading import read_libsvm, read_matrix, read_vector
from krylane.io.writing import write_vector

__all__ = ["read_libsvm", "read_matrix", "read_vector", "write_vector"]
