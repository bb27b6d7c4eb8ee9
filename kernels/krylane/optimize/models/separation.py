"""Separated data (Albert and Anderson, 1984), for which an unpenalised model has no minimum."""

import numpy as np

from krylane.core.driver import Stop
from krylane.core.space import LOCAL
from krylane.optimize.domains import Box
from krylane.optimize.models.linear_model import ModelObjective
from krylane.optimize.search import Search
from krylane.optimize.steps.newton_step import NewtonStep
from krylane.result import Status

#: Only a sample whose loss has less curvature than this can be on its way to a perfect fit.
_SATURATED = 1e-4
#: Newton's step moves such a sample's margin by about 1, and at a minimum moves none.
_MOVED = 0.1
#: A change of this share of the largest is the error of that step.
_ERROR = 1e-3
_NAMED = 5


def separation(search: Search) -> Stop | None:
    """Name the columns, if there is a direction in which no sample's loss ever rises."""
    model, point, box = search.objective, search.point, search.domain
    assert isinstance(model, ModelObjective)
    signs = model.falls_towards()
    if signs is None or model.rows is not LOCAL or not np.isfinite(search.norm):
        return None
    free = (model.l2 == 0) & (True if model.l1 is None else model.l1 == 0)
    weights = model.loss[3] if len(model.loss[3]) else np.ones(len(signs))
    if not (free.any() and ((signs != 0) & (point.cache.curvatures < _SATURATED * weights)).any()):
        return None
    step = NewtonStep(search)(np.zeros(model.size, bool))
    # Where all samples are separated, x itself is such a direction.
    for d, error in ((free * step, _ERROR), (free * point.x, 0.0)):
        if isinstance(box, Box):
            d *= np.isinf(np.where(d > 0, box.upper, box.lower))
        w = model.coefficients(d)
        model.X.apply(w[:-1], change := np.empty(len(signs)))
        change = (change + w[-1]) * (weights > 0)
        gain = (signs * change).max(initial=0.0)
        harm = np.where(signs == 0, np.abs(change), -signs * change).max(initial=0.0)
        if gain >= _MOVED and harm <= error * gain:
            return _named(model, w, weights)
    return None


def _named(model: ModelObjective, w: np.ndarray, weights: np.ndarray) -> Stop:
    effects = np.abs(w[:-1]) * np.sqrt(model.X.column_squares(weights))
    columns = np.argsort(-effects)[: np.count_nonzero(effects > _ERROR * effects.max(initial=0.0))]
    names = ", ".join(map(str, columns[:_NAMED])) + ", ..." * (len(columns) > _NAMED)
    cause = f"column{'s' * (len(columns) > 1)} {names} of X" if len(columns) else "the intercept"
    return Stop(
        Status.UNBOUNDED,
        f"The data are separated by {cause}: some samples are fitted ever better as the weights "
        "grow, so f has no minimum. Give l2 or bounds, or leave those samples out.",
    )
