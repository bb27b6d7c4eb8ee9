"""Rescaling rows or unknowns, or starting far away, never gives a wrong "converged".

Each problem is built around its answer, so the answer is known without a solver.
"""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import NonlinearConstraint

import krylane

SEEDS = range(4)
CHANGES = pytest.mark.parametrize("change", ["rows", "unknowns", "start", "unknowns and start"])


class Case:
    """n unknowns x, seen by the solver as z = x / units, and m rows with weights."""

    def __init__(self, seed, change, n, m):
        self.rng = rng = np.random.default_rng(seed)
        self.rows = 10 ** (
            rng.uniform(-8, 0, m) * ("rows" in change) + rng.uniform(0, 8) * ("rows" in change)
        )
        self.units = 10 ** (rng.uniform(-8, 8, n) * ("unknowns" in change))
        self.answer = rng.uniform(0.5, 2, n) * rng.choice([-1, 1], n)
        distance = 10 ** rng.uniform(2, 8) if "start" in change else 1
        self.z0 = (self.answer + distance * rng.standard_normal(n)) / self.units
        self.A = np.eye(m, n) + rng.standard_normal((m, n)) / (3 * np.sqrt(m))

    def residuals(self, z):
        u = self.A @ (z * self.units - self.answer)
        return self.rows * (u + u**3)

    def jacobian(self, z):
        u = self.A @ (z * self.units - self.answer)
        return (self.rows * (1 + 3 * u**2))[:, None] * self.A * self.units

    def is_right(self, result):
        return np.allclose(result.x * self.units, self.answer, rtol=1e-4, atol=0)


def check(outcomes, least_share=1.0):
    """No success is false, and enough are successes for that to mean something."""
    verdicts = [(result.converged, case.is_right(result)) for case, result in outcomes]
    assert [k for k, (claimed, right) in enumerate(verdicts) if claimed and not right] == []
    assert sum(claimed for claimed, _ in verdicts) >= least_share * len(verdicts)


@pytest.mark.parametrize("change", ["rows", "unknowns", "start"])
@pytest.mark.parametrize("settings", [{}, {"method": "cgls"}, {"bounds": (-1e30, 1e30)}], ids=str)
def test_lstsq(change, settings):
    def solve(case):
        A = case.rows[:, None] * case.A * case.units
        x0 = case.z0 if change == "start" else None
        return case, krylane.lstsq(
            A, A @ (case.answer / case.units), x0=x0, max_iterations=500, **settings
        )

    check([solve(Case(seed, change, 5, 8)) for seed in SEEDS], 0.8)


@pytest.mark.parametrize("weight", [1e8, 1e12, 1e16])
def test_lstsq_with_many_columns_and_a_heavy_row(weight):
    rng, n = np.random.default_rng(0), 700
    A = sp.vstack([sp.eye_array(n), sp.random_array((n, n), density=0.005, rng=rng)], format="csr")
    b, weights = rng.standard_normal(2 * n), np.r_[weight, np.ones(2 * n - 1)]
    result, dense = krylane.lstsq(A, b, weights=weights), A.toarray()
    rest = np.linalg.lstsq(dense[1:, 1:], b[1:] - b[0] * dense[1:, 0])[0]
    assert result.converged
    np.testing.assert_allclose(result.x, np.r_[b[0], rest], atol=1e-5)


@pytest.mark.parametrize("method", ["lsmr", "cgls", "newton-cg", "lbfgs"])
@pytest.mark.parametrize(("origin", "span"), [(1.7e9, 60), (2459000.5, 0.01)])
def test_lstsq_with_an_offset_column(method, origin, span):
    t = origin + np.linspace(0, span, 60)
    y = 20 + (t - origin) / span + np.random.default_rng(0).normal(0, 0.01, 60)
    result = krylane.lstsq(np.c_[np.ones(60), t], y, method=method)
    right = result.x[1] == pytest.approx(np.polyfit(t - origin, y, 1)[0], rel=1e-3)
    assert right or (method != "lsmr" and not result.converged)


@CHANGES
@pytest.mark.parametrize("method", ["auto", "newton", "broyden"])
@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.filterwarnings("ignore::krylane.ConvergenceWarning")
def test_root(change, method, exact):
    cases = [Case(seed, change, 4, 4) for seed in SEEDS]
    settings = {"method": method, "max_iterations": 300}
    results = [krylane.root(c.residuals, c.z0, jac=exact and c.jacobian, **settings) for c in cases]
    check(zip(cases, results, strict=True), 1.0 if method == "auto" else 0.1)


@CHANGES
@pytest.mark.parametrize("exact", [True, False])
def test_least_squares(change, exact):
    cases = [Case(seed, change, 4, 6) for seed in SEEDS]
    results = [krylane.least_squares(c.residuals, c.z0, jac=exact and c.jacobian) for c in cases]
    check(zip(cases, results, strict=True))


def bowl(case, floor):
    """A strictly convex f with its minimum, `floor`, at the answer; the rows only set its unit."""

    def fun(z):
        u = case.A @ (z * case.units - case.answer)
        f, g = floor + np.sum(u**2 / 2 + u**4 / 4), (u + u**3) @ case.A * case.units
        return case.rows[0] * f, case.rows[0] * g

    return fun


@CHANGES
@pytest.mark.parametrize(
    ("method", "n"), [("lbfgs", 4), ("newton-cg", 4), ("bfgs", 4), ("lbfgs", 60)]
)
@pytest.mark.parametrize("floor", [0, 1])
@pytest.mark.filterwarnings("ignore::krylane.ConvergenceWarning")
def test_minimize(change, method, n, floor):
    cases = [Case(seed, change, n, n) for seed in SEEDS]
    settings = {"jac": True, "method": method, "max_iterations": 600}
    results = [krylane.minimize(bowl(case, floor), case.z0, **settings) for case in cases]
    if n > 50 and "unknowns" in change:  # more units than L-BFGS can learn, and it says so
        assert {result.status for result in results} == {"max-iterations"}
        results = [
            krylane.minimize(bowl(c, floor), c.z0, approximation=np.diag(c.units**2), **settings)
            for c in cases
        ]
    check(zip(cases, results, strict=True))


@pytest.mark.parametrize("n", [6, 200])
@pytest.mark.parametrize("from_zero", [False, True])
def test_minimize_goes_on_to_unknowns_whose_gradient_the_norm_cannot_see(n, from_zero):
    for case in (Case(seed, "", n, n) for seed in SEEDS):
        case.units[::2] = 1e-9
        z0 = np.zeros(n) if from_zero else case.z0 / case.units
        check([(case, krylane.minimize(bowl(case, 1), z0, jac=True))])


@CHANGES
@pytest.mark.parametrize("method", ["auto", "penalty"])
@pytest.mark.filterwarnings("ignore::krylane.ConvergenceWarning")
def test_minimize_under_constraints(change, method):
    def solve(case):
        """The first two residuals are held at zero and above, against a pull on each."""
        pull, f = case.A[:2].sum(axis=0) * case.units, bowl(case, 1)

        def fun(z):
            value, g = f(z)
            return value + case.rows[0] * (pull @ z), g + case.rows[0] * pull

        rows = NonlinearConstraint(
            lambda z: case.residuals(z)[:2], 0, [0, np.inf], lambda z: case.jacobian(z)[:2]
        )
        return case, krylane.minimize(
            fun, case.z0, jac=True, constraints=rows, method=method, max_iterations=400
        )

    outcomes = [solve(Case(seed, change, 4, 4)) for seed in SEEDS]
    if method == "penalty" and "unknowns" in change:  # its inner steps do not scale the unknowns
        assert {result.status for _, result in outcomes} <= {"max-iterations", "rounding-limit"}
    else:
        check(outcomes, 0.25 if (method, change) == ("penalty", "start") else 0.8)


@pytest.mark.parametrize(("origin", "width"), [(2459000.0, 0.1), (1.7e9, 5.0), (-3e5, 1e-3)])
def test_differences_suit_an_unknown_with_a_large_offset(origin, width):
    t = origin + np.linspace(-5 * width, 5 * width, 80)

    def misfit(p):
        return p[0] / (1 + ((t - p[1]) / width) ** 2) - 2 / (1 + ((t - origin) / width) ** 2)

    start = [1.5, origin + width / 2]
    for result in (
        krylane.least_squares(misfit, start),
        krylane.minimize(lambda p: np.sum(misfit(p) ** 2), start),
        krylane.root(lambda p: misfit(p)[[30, 48]], start),
    ):
        np.testing.assert_allclose((result.x - [0, origin]) / [1, width], [2, 0], atol=1e-4)
        assert result.evaluations["fun"] < 1500
