"""Small finite-element systems of the kinds that applications assemble."""

from functools import cache

import numpy as np
import scipy.sparse as sp
import skfem
from skfem.helpers import dd, ddot, div, dot, grad
from skfem.models.elasticity import lame_parameters, linear_elasticity
from skfem.models.general import divergence
from skfem.models.poisson import laplace, mass, vector_laplace


@cache
def bar(cells, length=2):
    """Tetrahedra whose inner vertices are moved at random."""
    across = np.linspace(0, 1, cells + 1)
    mesh = skfem.MeshTet.init_tensor(np.linspace(0, length, length * cells + 1), across, across)
    points, inner = mesh.p.copy(), mesh.interior_nodes()
    points[:, inner] += np.random.default_rng(0).uniform(-0.2, 0.2, (3, len(inner))) / cells
    return skfem.MeshTet(points, mesh.t)


def _free(basis):
    return basis.complement_dofs(basis.get_dofs(lambda x: x[0] == 0))


def _part(A, rows):
    return sp.csr_array(sp.csr_array(A)[rows][:, rows])


@cache
def solid(cells, *, order=1, components=3, hierarchical=False):
    """A clamped bar, or its temperature: the matrix, and where each node lies."""
    element = skfem.ElementTetP2() if order == 2 else skfem.ElementTetP1()
    basis = skfem.Basis(mesh := bar(cells), element)
    form = laplace if components == 1 else linear_elasticity(*lame_parameters(1.0, 0.3))
    vector = basis if components == 1 else basis.with_element(skfem.ElementVector(element))
    A = form.assemble(vector)
    if hierarchical:  # linear functions on the vertices, and bubbles on the edges
        edges = np.tile(basis.edge_dofs[0], 2), mesh.edges.ravel()
        change = sp.eye_array(basis.N) + sp.coo_array(
            (np.full(len(edges[0]), 0.5), edges), (basis.N,) * 2
        )
        change = sp.kron(change, sp.eye_array(components), "csr")
        A = change.T @ A @ change
    return _part(A, _free(vector)), basis.doflocs.T[_free(basis)]


def transport(cells):
    """A flow along the bar, with next to no diffusion, stabilised along its streamlines."""
    basis = skfem.Basis(bar(cells), skfem.ElementTetP1(), intorder=1)
    form = skfem.BilinearForm(lambda u, v, _: u.grad[0] * (v + v.grad[0] / (2 * cells)))
    return _part(form.assemble(basis) + 1e-4 * laplace.assemble(basis), _free(basis))


@cache
def carried(cells, element, diffusion):
    """A swirling flow along the bar by plain Galerkin elements, which need some diffusion."""
    basis = skfem.Basis(bar(cells), element())
    form = skfem.BilinearForm(lambda u, v, w: (u.grad[0] + (w.x[2] - 0.5) * u.grad[1]) * v)
    return _part(form.assemble(basis) + diffusion * laplace.assemble(basis), _free(basis))


def by_component(A):
    return _part(A, np.arange(A.shape[0]).reshape(-1, 3).T.ravel())


def rigid_body_modes(points):
    turns = [np.cross(axis, points).ravel() for axis in np.eye(3)]
    return np.c_[np.tile(np.eye(3), (len(points), 1)), np.transpose(turns)]


@cache
def flow(kind):
    """Stokes flow by Taylor–Hood or stabilised elements, a short time step of it, or Darcy flow."""
    if kind == "darcy":
        U = skfem.Basis(bar(7), skfem.ElementTetRT1())
        A = skfem.BilinearForm(lambda u, v, w: dot(u, v) * 30 ** np.sin(5 * w.x[0])).assemble(U)
        B = skfem.BilinearForm(lambda u, q, _: div(u) * q).assemble(
            U, U.with_element(skfem.ElementTetP0())
        )
        return sp.block_array([[A, B.T], [B, None]], format="csr")
    is_stabilised = kind == "stabilised"
    element = skfem.ElementTetP1() if is_stabilised else skfem.ElementTetP2()
    U = skfem.Basis(bar(10 if is_stabilised else 5), skfem.ElementVector(element), intorder=4)
    P = U.with_element(skfem.ElementTetP1())
    A, B, C = vector_laplace.assemble(U), divergence.assemble(U, P), None
    if kind == "time step":
        A = 1e-4 * A + skfem.BilinearForm(lambda u, v, _: dot(u, v)).assemble(U)
    if is_stabilised:
        C = skfem.BilinearForm(lambda p, q, w: -0.02 * w.h**2 * dot(grad(p), grad(q))).assemble(P)
    if kind == "regularised":
        C = 1e-10 * mass.assemble(P)
    walls = U.mesh.facets_satisfying(lambda x: x[0] < 2, boundaries_only=True)
    K = sp.block_array([[A, B.T], [B, C]], format="csr")
    return _part(K, np.setdiff1d(np.arange(K.shape[0]), U.get_dofs(walls).all()))


@cache
def plate(refinements):
    basis = skfem.Basis(skfem.MeshTri.init_circle(refinements), skfem.ElementTriMorley())
    A = skfem.BilinearForm(lambda u, v, _: ddot(dd(u), dd(v))).assemble(basis)
    return _part(A, basis.complement_dofs(basis.get_dofs()))


def block(kind):
    """A clamped block on a regular mesh, without the entries that are zero but for rounding."""
    sides = [np.linspace(0, 1, 41)] * 2 if kind in ("Tri", "Quad") else [np.linspace(0, 1, 11)] * 3
    element = getattr(skfem, f"Element{kind}{'P1' if kind in ('Tri', 'Tet') else '1'}")()
    mesh = getattr(skfem, f"Mesh{kind}").init_tensor(*sides)
    basis = skfem.Basis(mesh, skfem.ElementVector(element), intorder=2)
    A = linear_elasticity(*lame_parameters(1.0, 0.3)).assemble(basis)
    return _part(A.multiply(abs(A) > 1e-12), _free(basis)), len(sides)
