"""The manual's recipes for other libraries, on problems of other kinds than the manual's."""

import fipy
import numpy as np
import openpnm
import pytest
import scipy.sparse as sp
import skfem
from scipy.sparse.linalg import eigsh
from skfem.models.elasticity import linear_elasticity

import krylane
from tests.matrices import assert_near, poisson
from tests.test_manual import ROOT, code_of


@pytest.fixture(scope="module")
def recipes():
    exec(code_of(ROOT / "docs/other-libraries.md"), names := {})
    return names


def test_scikit_fem_elasticity_with_options(recipes):
    basis = skfem.Basis(skfem.MeshQuad().refined(5), skfem.ElementVector(skfem.ElementQuad1()))
    clamped = basis.get_dofs(lambda x: x[0] == 0)
    system = skfem.condense(linear_elasticity().assemble(basis), basis.ones(), D=clamped)
    u = skfem.solve(*system, solver=recipes["krylane_solver"], rtol=1e-11, preconditioner="amg")
    assert_near(u, skfem.solve(*system), 1e-9)


def test_fipy_sweeps_of_coupled_convection_and_diffusion(recipes):
    def run(solver):
        mesh = fipy.Grid2D(nx=30, ny=20)
        u, v = (fipy.CellVariable(mesh=mesh, value=start, hasOld=True) for start in (0.0, 1.0))
        u.constrain(1.0, mesh.facesLeft)
        flow = fipy.UpwindConvectionTerm((2.0, 0.5), var=u)
        exchange = fipy.ImplicitSourceTerm(0.1 * u, var=v)
        first = fipy.TransientTerm(var=u) + flow == fipy.DiffusionTerm(1.0, var=u) + exchange
        equations = first & (fipy.TransientTerm(var=v) == fipy.DiffusionTerm(0.5, var=v) - exchange)
        for _ in range(3):
            u.updateOld()
            v.updateOld()
            for _ in range(2):
                equations.sweep(dt=1.0, solver=solver)
        return np.r_[u.value, v.value]

    ours = recipes["FiPySolver"](tolerance=1e-10)
    assert_near(run(ours), run(fipy.DefaultSolver(tolerance=1e-12)), 1e-8)
    assert ours.kept is not None


@pytest.mark.filterwarnings("ignore::RuntimeWarning:fipy")
@pytest.mark.parametrize("criterion", ["default", "unscaled", "matrix", "initial"])
def test_fipy_with_and_without_a_load(recipes, criterion):
    mesh, solver = fipy.Grid2D(nx=20, ny=20), recipes["FiPySolver"](criterion=criterion)
    u = fipy.CellVariable(mesh=mesh, value=1.0)
    u.constrain(0.0, mesh.exteriorFaces)
    fipy.DiffusionTerm().solve(u, solver=solver)
    assert not u.value.any()
    (fipy.DiffusionTerm() + 1).solve(u, solver=solver)
    assert u.value.min() > 0 and solver.convergence.iterations > 0


def test_openpnm_diffusion_with_a_reaction(recipes):
    def run(solver):
        network = openpnm.network.Cubic([12, 12, 12])
        air = openpnm.phase.Phase(network=network)
        air["throat.diffusive_conductance"] = np.linspace(1e-9, 1e-8, network.Nt)
        air["pore.concentration"] = 0.0
        law = openpnm.models.physics.source_terms.power_law
        air.add_model("pore.reaction", law, X="pore.concentration", A1=-1e-9, A2=2, A3=0)
        diffusion = openpnm.algorithms.FickianDiffusion(network=network, phase=air)
        diffusion.set_value_BC(network.pores("left"), 1.0)
        diffusion.set_source(network.pores("right"), "pore.reaction")
        diffusion.run(solver=solver)
        assert diffusion.soln.is_converged
        return diffusion["pore.concentration"]

    expected = run(None)
    assert expected.min() < 0.8
    assert_near(run(recipes["OpenPNMSolver"]()), expected, 1e-6)


@pytest.mark.parametrize(("sigma", "options"), [(3.3, {"method": "direct"}), (0, {"method": "cg"})])
def test_eigsh_finds_the_eigenvalues_nearest_a_shift(sigma, options):
    A = poisson(20) + sp.diags_array(np.linspace(0, 1, 400))
    inverse = krylane.Solver(A - sigma * sp.eye_array(400), rtol=1e-11, **options).inverse()
    exact = np.linalg.eigvalsh(A.toarray())
    nearest = np.sort(exact[np.argsort(abs(exact - sigma))[:3]])
    assert_near(eigsh(A, k=3, sigma=sigma, OPinv=inverse, v0=np.ones(400))[0], nearest, 1e-9)
