"""Gradient methods that do not insist on lowering f at every step."""

import math
from itertools import count

from krylane.core.driver import Steps
from krylane.core.space import LOCAL
from krylane.optimize.methods.descent import Steepest, descend
from krylane.optimize.objective import Point
from krylane.optimize.search import NO_PROGRESS, NOT_FINITE, Search
from krylane.optimize.steps.line_search import PRESCRIBED, armijo, prescribed
from krylane.options import Options


def gradient(search: Search, options: Options) -> Steps:
    if options.step_rule in PRESCRIBED:
        return subgradient(search, options)
    return descend(search, Steepest(search), options)


def subgradient(search: Search, options: Options) -> Steps:
    """x ← P(x − t g), with t = size or size/√k. The search keeps the best point.

    Unless the size is given, it is guessed, and halved for good whenever it overshoots badly.
    """
    search.stall_limit = math.inf
    given, diminishing = options.step_size, options.step_rule == "diminishing"
    size, steepest = given or search.first_step(), 0.0
    for k in count(1):
        steepest = max(steepest, LOCAL.norm(search.gradient))
        for _ in range(60):
            t = size / math.sqrt(k) if diminishing else size
            new = search.objective.at(search.domain.downhill(search.point.x, search.gradient, t))
            if new.f < math.inf and (given or not _overshoots(search, new, steepest)):
                break
            size, steepest = size / 2, 2 * steepest
        else:
            return NOT_FINITE
        if not search.is_new(new):
            break
        yield search.move(new)
        size = given or size
    return NO_PROGRESS


def _overshoots(search: Search, new: Point, steepest: float) -> bool:
    """Say whether the step has met a facing slope much steeper than any before."""
    g = search.objective.gradient(new)
    return LOCAL.dot(g, search.gradient) < 0 and LOCAL.norm(g) > 2 * steepest


def nesterov(search: Search, options: Options) -> Steps:
    """Nesterov (1983), restarted when momentum leads uphill (O'Donoghue and Candès, 2015).

    The search stands at the extrapolated points, where the gradients are taken. Without a
    `step_size`, the step is found by backtracking.
    """
    search.stall_limit, size = 100, options.step_size
    step, x, theta = size or search.first_step(), search.point.x, 1.0
    while True:
        line = search.line(-step * search.gradient)
        if not line.first_slope < 0:
            return NO_PROGRESS
        t = prescribed(line, 1.0) if size else armijo(line, decrease=0.5)
        if t is None or not search.is_new(new := line.point(t)):
            return NO_PROGRESS
        step = size or step * (1.2 if t == 1 else t)
        momentum, x = new.x - x, new.x
        if LOCAL.dot(search.gradient, momentum) > 0:
            theta = 1.0
        previous, theta = theta, (1 + math.sqrt(1 + 4 * theta**2)) / 2
        if previous > 1:
            ahead = search.objective.at(x + (previous - 1) / theta * momentum)
            new, theta = (ahead, theta) if ahead.f < math.inf else (new, 1.0)
        yield search.move(new)
