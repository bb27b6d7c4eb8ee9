"""The methods of `minimize`, and what each can take. No other file tests a method's name."""

from collections.abc import Callable
from dataclasses import dataclass

from krylane.core.driver import Steps
from krylane.optimize.constraints.kkt import Kkt
from krylane.optimize.constraints.newton import equality_newton
from krylane.optimize.constraints.sequential import barrier, penalty
from krylane.optimize.constraints.sqp import sqp
from krylane.optimize.methods.first_order import gradient, nesterov, subgradient
from krylane.optimize.methods.lbfgs import lbfgs
from krylane.optimize.methods.newton import newton
from krylane.optimize.methods.newton_cg import newton_cg
from krylane.optimize.methods.nonlinear_cg import nonlinear_cg
from krylane.optimize.methods.quasi_newton import bfgs, dfp
from krylane.optimize.methods.trust_region import cubic, trust_cg
from krylane.optimize.search import Search
from krylane.optimize.steps.line_search import PRESCRIBED, RULES
from krylane.options import Options

BOUNDS, L1, PROJECTION, CONSTRAINTS = "bounds", "an l1 term", "a projection", "constraints"


@dataclass(frozen=True)
class Optimiser:
    name: str
    #: Its iterations without constraints, and with them. It has one of these, or both.
    steps: Callable[[Search, Options], Steps] | None = None
    constrained_steps: Callable[[Kkt], Steps] | None = None
    #: What a problem may have besides f.
    takes: tuple[str, ...] = ()
    #: The step rules that it takes, its default first.
    step_rules: tuple[str, ...] = RULES
    #: Whether a direction has no length of its own, so that a fixed step needs a `step_size`.
    needs_step_size: bool = False
    #: Whether it keeps an n × n matrix.
    dense: bool = False
    #: Whether it balances the unknowns itself, by the Hessian's diagonal.
    scales_itself: bool = False
    #: Whether it takes `approximation` and `preconditioner`.
    preconditioned: bool = False
    #: Whether it looks for negative curvature before it stops.
    leaves_saddles: bool = False
    reports_decrement: bool = False
    linear_equalities_only: bool = False
    needs_interior_start: bool = False
    #: Whether it needs the Lagrangian's Hessian as a matrix, which is dense if it is not given.
    needs_hessian_matrix: bool = False

    def step_rule(self, options: Options) -> str:
        """Return the rule that the options ask for, or else the default."""
        default = self.step_rules[0] if self.step_rules else "auto"
        if options.step_rule != "auto":
            return options.step_rule
        return default if options.step_size is None or default in PRESCRIBED else "fixed"


_BOX = (BOUNDS, L1)
_ROWS = (
    Optimiser("lbfgs", lbfgs, takes=_BOX, preconditioned=True),
    Optimiser("newton-cg", newton_cg, takes=_BOX, scales_itself=True, preconditioned=True),
    Optimiser("trust-cg", trust_cg, step_rules=(), preconditioned=True, leaves_saddles=True),
    Optimiser("cubic", cubic, step_rules=(), leaves_saddles=True),
    Optimiser("bfgs", bfgs, dense=True),
    Optimiser("dfp", dfp, dense=True),
    Optimiser("nonlinear-cg", nonlinear_cg, needs_step_size=True),
    Optimiser(
        "gradient",
        gradient,
        takes=(*_BOX, PROJECTION),
        step_rules=("armijo", "wolfe", "exact", *PRESCRIBED),
        needs_step_size=True,
    ),
    Optimiser("nesterov", nesterov, step_rules=("armijo", "fixed"), needs_step_size=True),
    Optimiser(
        "subgradient", subgradient, takes=(*_BOX, PROJECTION), step_rules=("diminishing", "fixed")
    ),
    Optimiser("sqp", None, sqp, (BOUNDS, CONSTRAINTS), (), needs_hessian_matrix=True),
    Optimiser("barrier", None, barrier, (*_BOX, CONSTRAINTS), (), needs_interior_start=True),
    Optimiser("penalty", None, penalty, (*_BOX, CONSTRAINTS), ()),
    Optimiser(
        "newton",
        newton,
        equality_newton,
        (CONSTRAINTS,),
        scales_itself=True,
        reports_decrement=True,
        linear_equalities_only=True,
    ),
)
OPTIMISERS = {row.name: row for row in _ROWS}
