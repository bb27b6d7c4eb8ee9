"""Gradient methods that do not insist on lowering f at every step."""

import math
from itertools import count

from krylane.driver import Steps
from krylane.optimize.search import NOT_FINITE, STUCK, Search
from krylane.optimize.step_rules import armijo, prescribed
from krylane.space import LOCAL


def subgradient(search: Search, size: float | None, diminishing: bool) -> Steps:
    """x ← P(x − t g), with t = size or size/√k. The search keeps the best point."""
    search.patience = math.inf
    size = size or search.first_step()
    for k in count(1):
        t = size / math.sqrt(k) if diminishing else size
        for _ in range(60):
            new = search.objective.at(search.domain.downhill(search.point.x, search.gradient, t))
            if new.f < math.inf:
                break
            t /= 2
        else:
            return NOT_FINITE
        if not search.is_new(new):
            break
        yield search.move(new)
    return STUCK


def nesterov(search: Search, size: float | None) -> Steps:
    """Nesterov (1983), restarted when momentum leads uphill (O'Donoghue and Candès, 2015).

    The search stands at the extrapolated points, where the gradients are taken. Without a
    `size`, the step is found by backtracking.
    """
    search.patience = 100
    step, x, theta = size or search.first_step(), search.point.x, 1.0
    while True:
        line = search.line(-step * search.gradient)
        if not line.first_slope < 0:
            return STUCK
        t = prescribed(line, 1.0) if size else armijo(line, decrease=0.5)
        if t is None or not search.is_new(new := line.point(t)):
            return STUCK
        step = size or step * (1.2 if t == 1 else t)
        momentum, x = new.x - x, new.x
        if LOCAL.dot(search.gradient, momentum) > 0:
            theta = 1.0
        previous, theta = theta, (1 + math.sqrt(1 + 4 * theta**2)) / 2
        if previous > 1:
            ahead = search.objective.at(x + (previous - 1) / theta * momentum)
            new, theta = (ahead, theta) if ahead.f < math.inf else (new, 1.0)
        yield search.move(new)
