"""What the plans for a square system cost, in the unit of `krylane.linear.plan`."""

from dataclasses import replace

from krylane.analysis.properties import MatrixProperties, Properties
from krylane.linear.plan import Plan
from krylane.registry import KRYLOV_METHODS, Recipe

#: A product costs one for each entry, and this for each row, with its share of the two vectors.
_ROW = 3
#: A pass over a vector costs this for each entry, which it finds in the cache more often.
_PASSED_ENTRY = 1 / 3
#: The Python around an iteration, and around a set-up that reads the entries.
_ITERATION, _SET_UP = 40_000, 2e6
#: What such a set-up must save over SuperLU, to be worth compiling kernels for.
_COMPILING = 2e7
#: A multiplication in an incomplete factorisation, which is serial and scattered.
SCATTERED_MULTIPLICATION = 4.0
#: An operator is taken to multiply as a matrix with this many entries a row would. With nothing to
#: compare it with, it is taken to be so large that the Python around it does not count.
_OPERATOR_ROW, _LARGE = 10, 10**8
#: An operator that comes with an approximation commonly hides solves or dense blocks, and is taken
#: to cost this many products with the approximation.
_APPROXIMATED = 10


class Costs:
    def __init__(self, A: Properties, near: Properties, *, is_given: bool = False) -> None:
        """Methods multiply by A, and preconditioners are built from the matrix `near`.

        `is_given` says that this is the user's approximation, and no probed copy.
        """
        self._n = near.global_size if isinstance(near, MatrixProperties) else _LARGE
        self.product, self._near_product = self._product(A), self._product(near)
        if is_given and not isinstance(A, MatrixProperties):
            self.product = max(self.product, _APPROXIMATED * self._near_product)

    def of(self, plan: Plan[Recipe]) -> Plan[Recipe]:
        """Return the plan with its costs filled in."""
        products, reads_entries = plan.recipe.cost(), plan.recipe.reads == "entries"
        return replace(
            plan,
            set_up_cost=reads_entries * _SET_UP + products.set_up * self._near_product,
            iteration_cost=self.iteration(plan.method, products.application * self._near_product),
            compile_cost=reads_entries * _COMPILING,
        )

    def iteration(self, method: str, preconditioning: float) -> float:
        needs = KRYLOV_METHODS[method]
        vectors = needs.passes * self._n * _PASSED_ENTRY + _ITERATION
        return needs.products * (self.product + preconditioning) + vectors

    def _product(self, A: Properties) -> float:
        entries = A.entries if isinstance(A, MatrixProperties) else _OPERATOR_ROW * self._n
        return (1 + (A.A.dtype.kind == "c")) * (entries + _ROW * self._n) + 1
