"""A black box that counts what is asked of it."""

from scipy.sparse.linalg import LinearOperator, aslinearoperator


class Counted(LinearOperator):
    """`products` counts vectors, with the matrix or its adjoint, and `calls` counts requests."""

    def __init__(self, matrix):
        self._inner, self.products, self.calls = aslinearoperator(matrix), 0, 0
        super().__init__(self._inner.dtype, self._inner.shape)

    def _matmat(self, X):
        self.products, self.calls = self.products + X.shape[1], self.calls + 1
        return self._inner.matmat(X)

    def _rmatmat(self, Y):
        self.products, self.calls = self.products + Y.shape[1], self.calls + 1
        return self._inner.rmatmat(Y)

    def _rmatvec(self, y):
        return self._rmatmat(y.reshape(-1, 1))
