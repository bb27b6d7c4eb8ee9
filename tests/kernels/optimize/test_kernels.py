"""The fused kernels against plain twins, and derivatives against differences."""

import numpy as np
import pytest

from krylane import LinearModel
from krylane.jit.optimize import pairs
from krylane.optimize.domains import Domain
from krylane.optimize.models.linear_model import ModelObjective
from krylane.optimize.objective import times


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_passes_over_the_pairs(dtype):
    rng, n = np.random.default_rng(0), 2500
    basis = rng.standard_normal((6, n)).astype(dtype)
    x, old_x, g, old_g, v = rng.standard_normal((5, n))
    products = pairs.store_and_project(0, n, basis, 2, 0.5, x, old_x, 4.0, g, old_g, v)
    np.testing.assert_allclose(basis[2:4], [(x - old_x) / 2, 4 * (g - old_g)], rtol=1e-7)
    np.testing.assert_allclose(products, np.array([basis[3], v]) @ basis.T.astype(float))
    weights, out = rng.standard_normal(6), np.empty(n)
    pairs.expand(0, n, 3.0, v, weights, basis, out)
    np.testing.assert_allclose(out, 3 * v + weights @ basis, atol=1e-13)


@pytest.mark.parametrize("loss", ["logistic", "squared", "poisson", "squared-hinge"])
def test_a_models_hessian_and_line(loss):
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((600, 7)), rng.integers(0, 2, 600)
    model = ModelObjective(LinearModel(X, y, loss, 2, 0, True, sample_weights=rng.random(600)))
    w, d = rng.standard_normal((2, 8)) / 3
    point = model.at(w)
    H, matrix = model.hessian(point), model.hessian_matrix(point)
    differenced = (model.at(w + 1e-7 * d).g - model.at(w - 1e-7 * d).g) / 2e-7
    np.testing.assert_allclose(times(H, d), differenced, rtol=1e-5)
    np.testing.assert_allclose(times(H, d), matrix @ d)
    np.testing.assert_allclose(H.diagonal(), matrix.diagonal())
    for step in (d, 1e-9 * d):  # the second cancels in the margins
        line, there = Domain().line(model, point, point.g, step), model.at(w + 0.3 * step)
        line.value(1.0)
        passes = model.evaluations["fun"]
        assert line.value(0.3) == pytest.approx(there.f, rel=1e-13)
        assert line.slope(0.3) == pytest.approx(there.g @ step, rel=1e-10, abs=0)
        assert model.evaluations["fun"] == passes
