"""Preconditioners as values: each has its parameters, may hold others, and builds from a matrix."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, replace
from typing import TYPE_CHECKING, Literal, NamedTuple

from krylane.registry.methods import load

if TYPE_CHECKING:
    from krylane.analysis.properties import Properties
    from krylane.operators.base import Operator
    from krylane.preconditioners.hints import Hints

Reads = Literal["nothing", "diagonal", "entries"]


class Products(NamedTuple):
    """What a preconditioner costs, in products with its matrix. They were measured on meshes."""

    set_up: float
    application: float

    def enlarged(self, factor: float) -> Products:
        """Return the cost with so many times the data. A set-up multiplies three such matrices."""
        return Products(self.set_up * factor**3, self.application * factor)


#: How much more a cycle reads in double precision, and a substitution with more fill.
_MORE_DATA = 1.5


class Recipe:
    """A subclass is a frozen dataclass, whose fields are the parameters."""

    #: What options and a Result call it.
    name = ""
    #: The function that builds it, from the matrix's properties, the hints and this value.
    code = ""
    reads: Reads = "entries"
    #: It is Hermitian where its matrix is.
    symmetric = True
    #: It can be made positive definite for an indefinite matrix.
    positive = True
    #: It makes use of a near-null space, and so is tried first if one is given.
    takes_modes = False
    #: It can be built from each rank's rows.
    across_ranks = False
    #: It has a coarse level or is exact, and so corrects even a region that is only weakly linked.
    is_global = False

    def cost(self) -> Products:
        """Of a preconditioner that says nothing, about that of multigrid is assumed."""
        return Products(100, 4)

    def build(self, A: Properties, hints: Hints) -> Operator | None:
        """Return an approximation of A⁻¹, or None for the identity. May raise SetUpFailed."""
        return load(self.code)(A, hints, self)

    def stronger(self) -> tuple[Recipe, str] | None:
        """Return the dearer variant to try if this one is too slow, and how it differs."""
        return None


@dataclass(frozen=True)
class Identity(Recipe):
    name, across_ranks = "none", True
    reads = "nothing"

    def cost(self) -> Products:
        return Products(0, 0)

    def build(self, A: Properties, hints: Hints) -> None:
        return None


@dataclass(frozen=True)
class Jacobi(Recipe):
    name, code, across_ranks = "jacobi", "preconditioners.jacobi:build", True
    reads = "diagonal"

    def cost(self) -> Products:
        return Products(1, 0.2)


@dataclass(frozen=True)
class CoarseCorrection(Recipe):
    """Adds to Jacobi the exact solve on the constants, where those are a smooth error."""

    inner: Jacobi
    name, code, across_ranks = Jacobi.name, "preconditioners.jacobi:with_constants", True
    reads = "diagonal"

    def cost(self) -> Products:
        return self.inner.cost()


@dataclass(frozen=True)
class BlockJacobi(Recipe):
    #: The size of the blocks if the matrix shows no nodes, and none is given.
    size: int = 4
    name, code = "block-jacobi", "preconditioners.block_jacobi:build"

    def cost(self) -> Products:
        return Products(100, 0.5)


@dataclass(frozen=True)
class GaussSeidel(Recipe):
    name, code = "gauss-seidel", "preconditioners.gauss_seidel:build"
    positive, across_ranks = False, True

    def cost(self) -> Products:
        return Products(15, 1.2)


@dataclass(frozen=True)
class IncompleteCholesky(Recipe):
    name, code = "ic", "preconditioners.ic:build"

    def cost(self) -> Products:
        return Products(80, 5)


@dataclass(frozen=True)
class IncompleteLU(Recipe):
    #: Entries under this share of their row are dropped.
    drop_tolerance: float = 1e-3
    #: Each factor holds at most this many times the matrix's entries.
    fill: float = 3.0
    name, code, symmetric = "ilu", "preconditioners.ilu:build", False

    def cost(self) -> Products:
        return Products(1500, 12).enlarged(_MORE_DATA if self.fill > IncompleteLU.fill else 1)

    def stronger(self) -> tuple[Recipe, str]:
        return IncompleteLU(drop_tolerance=1e-7, fill=15.0), "incomplete factors with more fill"


@dataclass(frozen=True)
class Multigrid(Recipe):
    """Our own smoothed aggregation."""

    #: That of the stored levels. Single is used only where the diagonal's range allows it.
    precision: Literal["single", "double"] = "single"
    #: Without symmetry: whether the sweeps are damped even where a trial shows them to be stable.
    always_damped: bool = False
    #: Without symmetry: whether prolongators are smoothed. Plain ones keep every level an M-matrix.
    smoothed: bool = True
    name, code = "amg", "preconditioners.multigrid.set_up:build"
    positive, takes_modes, across_ranks, is_global = False, True, True, True

    def cost(self) -> Products:
        return Products(45, 2.4).enlarged(_MORE_DATA if self.precision == "double" else 1)

    def stronger(self) -> tuple[Recipe, str]:
        robust = replace(self, precision="double", always_damped=True, smoothed=False)
        return robust, "multigrid again, in double precision"


@dataclass(frozen=True)
class Schur(Recipe):
    """Block triangular, for a saddle point."""

    #: For the primal block, and for the Laplacian in the Schur complement's approximation.
    primal: Multigrid = Multigrid()
    laplacian: Multigrid = Multigrid()
    name, code = "schur", "preconditioners.schur:BlockTriangle"
    symmetric, takes_modes, across_ranks, is_global = False, True, True, True

    def cost(self) -> Products:
        return Products(100, 2.5)


@dataclass(frozen=True)
class PyAmg(Recipe):
    name: str
    _: KW_ONLY
    #: The function of PyAMG that coarsens.
    solver: str
    symmetric: bool = True
    #: Whether that function takes the symmetry, blocks and a near-null space.
    aggregates: bool = False
    code, is_global = "preconditioners.multigrid.from_pyamg:build", True

    def cost(self) -> Products:
        return Products(400, 4)


@dataclass(frozen=True)
class Factorisation(Recipe):
    """Complete factors. Their cost comes from the direct solver's own estimates."""

    #: They precondition an iteration if they are those of an approximation.
    name: str = "none"
    positive, is_global = False, True

    def build(self, A: Properties, hints: Hints) -> Operator:
        assert hints.inverse is not None
        return hints.inverse()


@dataclass(frozen=True)
class Given(Recipe):
    """A user's own approximation of A⁻¹."""

    M: Operator
    name = "user"

    def build(self, A: Properties, hints: Hints) -> Operator:
        return self.M


@dataclass(frozen=True)
class Reused(Recipe):
    """What `inner` built for earlier values, for as long as that is held."""

    inner: Recipe
    name: str
    is_global = True  # only multigrid is refreshed

    def build(self, A: Properties, hints: Hints) -> Operator | None:
        return self.inner.build(A, hints)


#: The public names are shorthand for these values.
PRECONDITIONERS: dict[str, Recipe] = {
    recipe.name: recipe
    for recipe in (
        Identity(),
        Jacobi(),
        BlockJacobi(),
        GaussSeidel(),
        IncompleteCholesky(),
        IncompleteLU(),
        Multigrid(),
        Schur(),
        PyAmg("pyamg-sa", solver="smoothed_aggregation_solver", aggregates=True),
        PyAmg("pyamg-rs", solver="ruge_stuben_solver"),
        PyAmg("pyamg-rootnode", solver="rootnode_solver", aggregates=True),
        PyAmg("pyamg-air", solver="air_solver", symmetric=False),
    )
}
