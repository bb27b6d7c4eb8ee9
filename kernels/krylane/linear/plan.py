"""A plan, and the one unit of cost.

Costs are in nanoseconds of a model in which a product with a sparse matrix takes one for each
entry. The model's figures were fitted on two cores, and only their ratios matter. They depend on
neither the clock nor the thread count, so neither do the decisions.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol, TypeVar


class Named(Protocol):
    @property
    def name(self) -> str: ...


R = TypeVar("R", bound=Named)


@dataclass(frozen=True)
class Plan(Generic[R]):
    """A method with its preconditioner, and what is expected of them."""

    method: str
    recipe: R
    reason: str
    #: The iterations to expect where the plan is the right one.
    iterations: float
    set_up_cost: float = 0.0
    iteration_cost: float = 0.0
    #: What it must save over a plan that needs no compiled kernels, to be worth compiling for.
    compile_cost: float = 0.0
    #: Whether it is given up for being slower than another plan, or only for failing.
    gives_way: bool = True
    #: Its residual may stand still until the iterations have carried the flow across the mesh.
    starts_slowly: bool = False
    #: It gives way only to offers, and is taken up again whenever one of those fails.
    resumes: bool = False
    #: Observes the iterations on a small part of the problem, if that may change the choice.
    trial: Callable[[], float] | None = None

    @property
    def preconditioner(self) -> str:
        return self.recipe.name

    @property
    def key(self) -> tuple[str, R]:
        return self.method, self.recipe

    def cost(self, solves: int = 1) -> float:
        return self.set_up_cost + solves * self.iterations * self.iteration_cost


class Estimate(NamedTuple):
    """What the next offer is thought to cost, before the work that would tell more is done."""

    set_up: float
    solve: float = 0.0
    #: The part of the set-up that is paid before the exact cost is known, such as an ordering.
    at_risk: float = 0.0
    #: Whether it is known to need compiled kernels.
    compiles: bool = True

    def cost(self, solves: int = 1) -> float:
        return self.set_up + solves * self.solve
