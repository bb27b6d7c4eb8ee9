"""What is learnt of an operator while it is being solved with, and when its vectors are kept."""

import math
from functools import partial

import numpy as np

from krylane.analysis import probing
from krylane.analysis.examination import Examination, Finding, examine_products
from krylane.analysis.properties import Properties
from krylane.core.driver import Stop, iterations_left
from krylane.core.interruptions import Interrupted
from krylane.errors import InputError
from krylane.inputs.checks import as_csr
from krylane.krylov.subspace import Subspace
from krylane.linear.plan import Plan
from krylane.linear.solve.recycling import Recycling
from krylane.linear.solve.structure import FromStructure, Sketched
from krylane.operators.base import Operator
from krylane.operators.csr import Csr
from krylane.options import Options
from krylane.registry import KRYLOV_METHODS, Recipe
from krylane.result import Status

EXAMINED = Stop(Status.STAGNATED, "Examining A has shown a better preconditioner.")
#: The products before a forecast is trusted enough to spend more on.
_FIRST_FORECAST = 12
#: Krylov methods speed up as they go, so only this share of a forecast is counted on.
_SPEED_UP = 0.5
#: Probing takes a product for each entry of the longest row, and colouring its square in time.
_LONGEST_PROBED_ROW = 2000


class BlackBox:
    """The examination and the recycled subspace of one operator."""

    def __init__(self, W: Properties, options: Options, *, is_examined: bool, note: str) -> None:
        self._options, self._done = options, 0
        self.recycling = recycling = Recycling(W.size)
        # A subspace with room for every direction does all that a sketch would, for less.
        may_sketch = (lambda: not recycling.has_room) if W.symmetric else None
        has_diagonal = W.diagonal is not None and W.diagonal.all()
        scaling = np.abs(W.diagonal) ** -0.5 if has_diagonal else None  # type: ignore[arg-type]
        search = partial(examine_products, W.A, may_sketch, scaling, W.A)
        self._examination = Examination(search) if is_examined else None
        #: What has been found, until the set-up has taken it over.
        self.finding: Finding | None = None
        #: What there is to tell of the examination.
        self.note = self._earlier_note = note
        #: Whether methods multiply by an exact copy of the operator.
        self.is_copied = False

    def watch(self, history: list[float], target: float, products: int) -> Stop | None:
        """Follow an iteration that takes so many products a step. Stop it for a finding."""
        examination, self._done = self._examination, self._done + products
        is_due = (len(history) - 1) * products >= _FIRST_FORECAST
        if examination and not examination.is_over and is_due:
            try:
                left = _SPEED_UP * _forecast(history, target) * products
                self.finding = examination.within(self._done, left)
            except Interrupted as ending:  # the iterate so far is to be kept
                return ending.stop
            if examination.products:
                found = self.finding.description if self.finding else "nothing of use was found"
                note = f"A was examined with {examination.products} products, and {found}"
                self.note = f"{self._earlier_note}; {note}" if self._earlier_note else note
        return EXAMINED if self.finding else None

    def subspace(
        self, plan: Plan[Recipe], dtype: np.dtype, columns: int, *, is_used_once: bool
    ) -> Subspace | None:
        """Return the subspace in which the plan's method is to keep its directions, if any.

        Keeping them costs passes over memory. They are repaid by a block of columns, by products
        that are dear, and by further right-hand sides where vectors are short.
        """
        needs, options, recipe = KRYLOV_METHODS[plan.method], self._options, plan.recipe
        if not needs.block or options.restart or self.is_copied:
            return None
        is_exact = isinstance(recipe, FromStructure) and recipe.is_exact
        is_dear = options.approximation is not None or isinstance(recipe, Sketched)
        is_reused = not is_exact and (not is_used_once or isinstance(recipe, FromStructure))
        is_wanted = is_dear or (is_reused and self.recycling.is_short)
        if columns == 1 and (options.method in KRYLOV_METHODS or not is_wanted):
            return None
        kept = self.recycling.subspace(dtype, columns, energy=needs.definite)
        if kept and is_exact and not is_dear:
            kept.clear()
        return kept


def _forecast(history: list[float], target: float) -> float:
    """Return the iterations left at the better of two rates: the recent and the overall one."""
    recent, first, last = iterations_left(history, target), history[0], history[-1]
    if recent is None or not target < last < first:
        return math.inf if recent is None else recent
    return min(recent, (len(history) - 1) * math.log(last / target) / math.log(first / last))


def probed_copy(A: Operator, options: Options) -> probing.Copy | None:
    """Return A's entries within the option `sparsity`, unless it has others too."""
    if options.approximation is not None or not isinstance(options.preconditioner, str):
        raise InputError("give sparsity without an approximation or a preconditioner of your own")
    pattern = Csr(as_csr("sparsity", options.sparsity)).tidied().matrix
    if pattern.shape != A.shape:
        raise InputError(f"sparsity has shape {pattern.shape}, but A has shape {A.shape}")
    if (longest := np.diff(pattern.indptr).max(initial=0)) > _LONGEST_PROBED_ROW:
        raise InputError(
            f"sparsity has a row of {longest} entries, and at most {_LONGEST_PROBED_ROW} can be "
            "probed. Give a sparse matrix near A as approximation"
        )
    return probing.by_pattern(A, pattern)
