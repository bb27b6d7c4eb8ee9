"""A `LinearModel` as an objective. Its rows may be split across processes, as `rows` knows."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from krylane.core.space import LOCAL, Space, Vector
from krylane.errors import InputError, unknown_name
from krylane.inputs.checks import as_csr, as_vector, is_matrix_free
from krylane.jit.optimize import coordinates, losses
from krylane.operators.base import Operator
from krylane.operators.csr import Csr
from krylane.operators.dense import Dense, as_matrix
from krylane.optimize.objective import FunctionOperator, Line, Objective, Place, Point, check_dense
from krylane.options import nonnegative
from krylane.problems import LOSSES, LinearModel
from krylane.runtime import threads

#: The cost of a row's exponential and logarithm, in array entries touched.
_LOSS_WORK = 16
#: A Hessian is kept until some row's curvature has changed by this share, which bounds its error.
_DRIFT = 0.1


class _Cache(NamedTuple):
    margins: Vector
    curvatures: Vector
    diagonal: Vector | None


class _Block(NamedTuple):
    curvatures: Vector
    unknowns: np.ndarray
    H: np.ndarray

    def serves(self, point: Point, unknowns: np.ndarray) -> bool:
        return np.array_equal(unknowns, self.unknowns) and bool(
            (np.abs(point.cache.curvatures - self.curvatures) <= _DRIFT * self.curvatures).all()
        )


class ModelObjective(Objective):
    """One pass over X gives f, its gradient and the Hessian's diagonal, all afresh from x."""

    built_in = has_hessian = True

    def __init__(self, model: LinearModel, rows: Space = LOCAL) -> None:
        super().__init__()
        if not (isinstance(model.loss, str) and model.loss in LOSSES):
            raise unknown_name("loss", model.loss, LOSSES)
        if not isinstance(model.intercept, bool | np.bool_):
            raise InputError(f"intercept must be True or False, not {model.intercept!r:.80}")
        l2, l1 = nonnegative("l2", model.l2), nonnegative("l1", model.l1)
        if (delta := nonnegative("huber_delta", model.huber_delta)) == 0:
            raise InputError("huber_delta must be more than zero")
        self.X, self.rows = _check_features(model.X), rows
        m, self.features = self.X.shape
        self.size = self.features + bool(model.intercept)
        self.is_quadratic = model.loss == "squared"
        if self.is_quadratic:
            self.loosest_forcing = 1e-14
        y, weights = _check_targets(model, m, rows), _check_weights(model.sample_weights, m)
        self.loss = (LOSSES.index(model.loss), delta, y, weights)
        penalised = np.arange(self.size) < self.features
        self.l2, self.l1 = l2 * penalised, l1 * penalised if l1 else None
        self.wants_diagonal = True
        self._kept: _Block | None = None

    def falls_towards(self) -> Vector | None:
        """Return the side, or 0, on which each sample's loss falls without reaching its least."""
        name, y = LOSSES[self.loss[0]], self.loss[2]
        return y if name == "logistic" else -1.0 * (y == 0) if name == "poisson" else None

    def rescale(self, point: Point) -> None:
        """Change to unknowns in which the Hessian at `point`, which is at zero, is balanced."""
        diagonal = point.cache.diagonal
        usable = (diagonal > 0) & (diagonal < np.inf)
        self.scale = scale = np.exp2(-np.round(np.log2(np.where(usable, diagonal, 1.0)) / 2))
        self.l2 = self.l2 * scale**2
        self.l1 = None if self.l1 is None else self.l1 * scale
        point.g = self.gradient(point) * scale
        point.cache = point.cache._replace(diagonal=None)
        self.wants_diagonal = False

    def at(self, x: Vector) -> Point:
        self.count("fun")
        margins, curvatures = np.empty(self.X.shape[0]), np.empty(self.X.shape[0])
        sums = np.empty((self.features + 1, 1 + self.wants_diagonal))
        arguments = (*self.loss, self.coefficients(x), margins, curvatures)
        loss = sum(self.X.scatter(losses.evaluate, sums.reshape(-1), *arguments))
        sums = self.rows.total(sums.reshape(-1)).reshape(sums.shape)[: self.size]
        diagonal = sums[:, 1] + self.l2 if self.wants_diagonal else None
        f, g = self.rows.total(loss) + self.penalty(x), self._scaled(sums[:, 0]) + self.l2 * x
        return Point(x, f, g, _Cache(margins, curvatures, diagonal))

    def hessian(self, point: Point) -> Operator:
        if self._kept and self._kept.serves(point, np.arange(self.size)):
            return FunctionOperator(self.size, self._kept.H.dot, point.cache.diagonal)
        out = np.empty(self.features + 1)

        def product(v: Vector) -> Vector:
            self.count("hessp")
            self.X.scatter(
                losses.hessian_product, out, point.cache.curvatures, self.coefficients(v)
            )
            return self._scaled(self.rows.total(out)[: self.size]) + self.l2 * v

        return FunctionOperator(self.size, product, point.cache.diagonal)

    def hessian_matrix(self, point: Point) -> Any:
        if self.rows is not LOCAL:
            return super().hessian_matrix(point)
        if isinstance(self.X, Dense):
            check_dense(self.size, "newton on a dense X", "use newton-cg")
            self._kept = None
            return self.hessian_block(point, np.arange(self.size))
        self.count("hess")
        X = self.X.matrix
        if self.size > self.features:
            X = sp.hstack([X, np.ones((X.shape[0], 1))], format="csr")
        return X.T @ (sp.diags_array(point.cache.curvatures) @ X) + sp.diags_array(self.l2)

    def hessian_block(self, point: Point, unknowns: np.ndarray) -> np.ndarray:
        """Return the Hessian in these unknowns, which rise, at or near the point."""
        if self._kept and self._kept.serves(point, unknowns):
            return self._kept.H.copy()
        self.count("hess")
        curvatures, columns = point.cache.curvatures, unknowns[unknowns < self.features]
        n, H = len(columns), np.empty((len(unknowns), len(unknowns)))
        H[:n, :n] = _gram(self.X, curvatures, None if n == self.features else columns)
        if n < len(H):
            self.X.apply_adjoint(curvatures, sums := np.empty(self.features))
            H[n] = H[:, n] = np.append(sums[columns], curvatures.sum())
        H[np.diag_indices_from(H)] += self.l2[unknowns]
        self._kept = _Block(curvatures, unknowns, H)
        return H.copy()

    def weighted_columns(self, point: Point, unknowns: np.ndarray) -> Csr:
        """Return Zᵀ, where ZᵀZ is the loss's Hessian in these unknowns."""
        columns = unknowns[unknowns < self.features]
        Z = sp.csr_array(self.X.matrix[:, columns].T)
        if len(columns) < len(unknowns):
            Z = sp.vstack([Z, sp.csr_array(np.ones((1, Z.shape[1])))], format="csr")
        Z.sum_duplicates()
        Z.data *= np.sqrt(point.cache.curvatures)[Z.indices]
        return Csr(as_csr("X", Z))

    def entries_in(self, unknowns: np.ndarray) -> int:
        return int(self._column_lengths[unknowns].sum())

    @cached_property
    def _column_lengths(self) -> np.ndarray:
        lengths = np.full(self.size, self.X.shape[0])
        if isinstance(self.X, Csr):
            lengths[: self.features] = np.bincount(self.X.matrix.indices, minlength=self.features)
        return lengths

    def line(self, point: Point, d: Vector, slope: float, place: Place) -> Line:
        return _MarginLine(self, point, d, slope, place)

    def coefficients(self, x: Vector) -> Vector:
        """Return the user's w followed by the intercept, which may be zero."""
        w = np.zeros(self.features + 1)
        w[: self.size] = self._scaled(x)
        return w

    def penalty(self, x: Vector) -> float:
        ridge = LOCAL.dot(self.l2 * x, x) / 2
        return ridge if self.l1 is None else ridge + LOCAL.dot(self.l1, np.abs(x))

    def _scaled(self, v: Vector) -> Vector:
        return v if self.scale is None else self.scale * v


class _MarginLine(Line):
    """The first step is tried in full, as it is usually taken; others need only the margins."""

    objective: ModelObjective
    _change: Vector | None = None
    _trial = (math.nan, math.nan, math.nan)

    def value(self, t: float) -> float:
        return self._along(t)[1]

    def slope(self, t: float) -> float:
        return self._along(t)[2]

    def knows_slope(self, t: float) -> bool:
        return True

    def _along(self, t: float) -> tuple[float, float, float]:
        if math.isnan(self._trial[0]):
            self._trial = (t, super().value(t), super().slope(t))
        elif t != self._trial[0]:
            model, margins, x = self.objective, self.start.cache.margins, self.place(t)
            bounds = threads.split(len(margins), _LOSS_WORK * len(margins))
            parts = threads.run(losses.along, bounds, *model.loss, margins, self._rates(), float(t))
            loss, rate = model.rows.total(np.sum(parts, axis=0)).tolist()
            slope = rate + LOCAL.dot(model.l2 * x, self.d) + self.l1_slope
            self._trial = (t, loss + model.penalty(x), slope)
        return self._trial

    def _rates(self) -> Vector:
        """Return X d: from the first trial's margins, unless they cancel."""
        if self._change is None:
            model, margins, (t, first) = self.objective, self.start.cache.margins, self._last
            self._change = (first.cache.margins - margins) / t
            if not 1e-4 * model.rows.norm(margins) < t * model.rows.norm(self._change) < math.inf:
                w = model.coefficients(self.d)
                model.X.apply(w[:-1], self._change)
                self._change += w[-1]
        return self._change


def _gram(X: Csr | Dense, weights: Vector, columns: np.ndarray | None) -> np.ndarray:
    if isinstance(X, Dense):
        if (weights == weights[0]).all():
            return weights[0] * X.gram(None, columns)
        return X.gram(weights, columns)
    part = X if columns is None else Csr(as_csr("X", X.matrix[:, columns]))
    half = np.empty((part.shape[1], part.shape[1]))
    part.scatter(coordinates.add_gram, half.reshape(-1), weights)
    return half + half.T


def _check_features(X: Any) -> Csr | Dense:
    if is_matrix_free(X):
        raise InputError("X must be a sparse or dense matrix; for an operator use lstsq")
    matrix = as_matrix("X", X)
    if matrix.dtype.kind == "c":
        raise InputError("X must be real, not complex")
    return matrix


def _check_weights(given: Any, m: int) -> Vector:
    if given is None:
        return np.empty(0)
    weights = as_vector("sample_weights", given, m, real=True)
    if (negative := weights < 0).any():
        raise InputError(f"sample_weights[{negative.argmax()}] is negative; use zero or more")
    return weights


def _check_targets(model: LinearModel, m: int, rows: Space) -> Vector:
    if model.loss in ("logistic", "squared-hinge"):
        return _signs(as_vector("y", _numbered(model.y, rows), m, real=True), model.loss, rows)
    y = as_vector("y", model.y, m, real=True)
    if model.loss == "poisson" and (negative := y < 0).any():
        raise InputError(f"y[{negative.argmax()}] is negative, but the poisson loss fits counts")
    return y


def _numbered(labels: Any, rows: Space) -> Any:
    """Replace labels that are text by their ranks, which only a holder of all rows can know."""
    try:
        array = np.asarray(labels)
        if array.dtype.kind in "USO" and rows is LOCAL:
            return np.unique(array, return_inverse=True)[1]
    except (TypeError, ValueError):
        pass  # the check of y names the fault
    return labels


def _signs(y: Vector, loss: str, rows: Space) -> Vector:
    high = rows.largest(float(y.max(initial=-np.inf)))
    low = -rows.largest(-float(y.min(initial=np.inf)))
    if rows.total(int(np.count_nonzero((y != low) & (y != high)))):
        raise InputError(
            f"y has more than two values, but the {loss} loss takes two classes; "
            "fit one class against the rest, or use a regression loss"
        )
    if low == high:
        raise InputError(f"y has one value only, but the {loss} loss needs two classes")
    return np.where(y == high, 1.0, -1.0)
