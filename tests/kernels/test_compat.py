"""SciPy's signatures, and the tests that ship inside SciPy."""

import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg

from krylane import compat
from tests.matrices import assert_near, normal, poisson

# SciPy's tests that fail on purpose. docs/scipy.md gives the reasons.
DIFFERENCES = {
    "test_precond_inverse",  # counts products, of which we spend three more on checks
    "TestGMRES::test_callback",  # expects the preconditioned residual's norm
}
# This one compares two residuals that, being recomputed, are both rounding errors.
BY_CHANCE = {"TestLSMR::testInitialization"}


def scipys_tests(tmp_path, selection, *modules):
    """Run them on our solvers; return the names of those that fail, and how many pass."""
    command = [sys.executable, "-m", "pytest", "-p", "scipy_swap", "-q", "-k", selection]
    command += ["--pyargs", *(f"scipy.sparse.linalg.{module}" for module in modules)]
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parent)}
    report = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    failed = set(re.findall(r"^(?:FAILED|ERROR) \S*?::([\w:]+)", report.stdout, re.MULTILINE))
    print(report.stdout)
    return failed, int(re.search(r"(\d+) passed", report.stdout)[1])


def test_scipys_own_tests(tmp_path):
    modules = (f"_isolve.tests.test_{name}" for name in ("iterative", "minres", "lsqr", "lsmr"))
    others = "(bicg and not bicgstab) or cgs or gcrotmk or lgmres or qmr"
    failed, passed = scipys_tests(tmp_path, f"not ({others})", *modules)
    assert failed - BY_CHANCE == DIFFERENCES
    assert passed > 200


def test_scipys_own_tests_of_spsolve_and_factorized(tmp_path):
    selection = "TestLinsolve or TestFactorized"
    failed, passed = scipys_tests(tmp_path, selection, "_dsolve.tests.test_linsolve")
    assert failed == {
        "TestFactorized::test_call_with_cast_to_complex_without_umfpack",  # we solve it
        "TestFactorized::test_call_with_incorrectly_sized_matrix_without_umfpack",  # other words
    }
    assert passed > 15


@pytest.mark.parametrize("name", compat.__all__)
def test_signatures_are_scipys(name):
    ours, theirs = (
        [(p.name, p.kind, p.default) for p in inspect.signature(function).parameters.values()]
        for function in (getattr(compat, name), getattr(scipy.sparse.linalg, name))
    )
    assert ours == theirs


def test_minres_reports_success_only_for_a_true_residual():
    A, b = sp.diags_array(np.r_[1e-8, np.arange(1.0, 51)]), np.ones(51)
    x, info = compat.minres(A, b, rtol=1e-7)
    assert info == 0
    assert np.linalg.norm(b - A @ x) <= 1e-7 * np.linalg.norm(b)


def test_minres_shift():
    A, b = poisson(8), normal(64)
    x, _ = compat.minres(A, b, shift=1.1, rtol=1e-10)
    assert_near(x, np.linalg.solve(A.toarray() - 1.1 * np.eye(64), b), 1e-7)


@pytest.mark.parametrize("damp", [0.0, 2.0])
def test_lsqr_returns_what_scipy_returns(damp):
    A, b, x0 = 5 * normal(40, 8), normal(40, seed=1), normal(8, seed=2)
    options = {"damp": damp, "x0": x0, "atol": 1e-12, "btol": 1e-12, "calc_var": True}
    ours, theirs = compat.lsqr(A, b, **options), scipy.sparse.linalg.lsqr(A, b, **options)
    for k in (0, 1, 2, 3, 4, 5, 6, 9):
        np.testing.assert_allclose(ours[k], theirs[k], rtol=1e-6)
