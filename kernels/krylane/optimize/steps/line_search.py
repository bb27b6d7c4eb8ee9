"""How far to go along a line. A rule returns the step, or None if it finds no way down.

Directions are scaled so that 1 is the step to try first. Where values of f differ by no more than
their rounding, the slopes decide (Hager and Zhang, 2005).
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import count
from typing import NamedTuple

from krylane.optimize.objective import Line

StepRule = Callable[[Line], float | None]

#: The rules that take a `step_size`, and all rules.
PRESCRIBED = ("fixed", "diminishing")
RULES = ("wolfe", "armijo", "exact", *PRESCRIBED)

_TRIALS = 50
_DECREASE = 1e-4
#: A search ends at this step if f is still falling, well before anything overflows.
_LONGEST = 1e20


class _Trial(NamedTuple):
    t: float
    f: float
    slope: float


def step_rule(name: str, size: float | None, wolfe_curvature: float) -> StepRule:
    """Return the rule of this name; `wolfe_curvature` is the constant c₂ of a Wolfe search."""
    if name == "fixed":
        return partial(prescribed, size=size or 1.0)
    if name == "diminishing":
        steps = count(1)
        return lambda line: prescribed(line, (size or 1.0) / math.sqrt(next(steps)))
    if name == "armijo":
        return armijo
    return partial(wolfe, wolfe_curvature=1e-10 if name == "exact" else wolfe_curvature)


def prescribed(line: Line, size: float) -> float | None:
    """Take the step given, shortened only to stay where f is defined."""
    t = min(size, line.limit)
    for _ in range(_TRIALS):
        if line.value(t) < math.inf:
            return t
        t /= 2
    return None


def armijo(line: Line, decrease: float = _DECREASE) -> float | None:
    """Shorten the step until f falls by this share of what the slope promises."""
    start = _Trial(0.0, line.start.f, line.first_slope)
    t = min(1.0, line.limit)
    for _ in range(_TRIALS):
        trial = _Trial(t, line.value(t), math.nan)
        change = trial.f - start.f
        if abs(change) <= line.noise:
            trial = trial._replace(slope=line.slope(t))
            change = t * (start.slope + trial.slope) / 2
        if change <= decrease * t * start.slope:
            if trial.f == -math.inf or math.isfinite(line.slope(t)):
                return t
            trial = trial._replace(f=math.nan)
        t = _clipped(_minimiser(start, trial, line.noise), 0.1 * t, 0.5 * t, 0.25 * t)
    return None


def wolfe(line: Line, wolfe_curvature: float) -> float | None:
    """Find a step at which f has fallen and |slope| is under `wolfe_curvature` times the first."""
    start = low = _Trial(0.0, line.start.f, line.first_slope)
    high, fallback, widths = None, None, [math.inf, math.inf]
    t, growth = min(1.0, line.limit), 4.0
    for _ in range(_TRIALS):
        f = line.value(t)
        if f == -math.inf:
            return t
        enough = f <= start.f + _DECREASE * t * start.slope or abs(f - start.f) <= line.noise
        fallen = enough and f <= low.f + line.noise
        known = math.isfinite(f) and (fallen or line.knows_slope(t))
        trial = _Trial(t, f, line.slope(t) if known else math.nan)
        if fallen and math.isfinite(trial.slope):
            if abs(trial.slope) <= -wolfe_curvature * start.slope or (
                t >= line.limit and trial.slope < 0
            ):
                return t
            if f < start.f - line.noise or abs(trial.slope) < -0.9 * start.slope:
                fallback = t
        if fallen and -math.inf < trial.slope < 0:
            previous, low = low, trial
        else:
            high = trial
        if high is None and t > _LONGEST:
            return t
        if high is None:
            guess = _minimiser(previous, low, line.noise)
            t = min(_clipped(guess if guess > t else math.inf, 1.1 * t, growth * t), line.limit)
            growth *= 2
            continue
        widths.append(width := high.t - low.t)
        # A rise that the slope cannot account for, over so short a way, is noise in f.
        is_short = -start.slope * width < line.noise < high.f - low.f < math.inf
        if width <= 1e-10 * high.t or (is_short and high is trial and line.slope(t) < 0):
            break
        t = _inside(low, high, line.noise, stuck=width > 0.66 * widths[-3], tries=len(widths) - 2)
    return fallback


def _inside(low: _Trial, high: _Trial, noise: float, *, stuck: bool, tries: int) -> float:
    """Choose the next trial within a bracket."""
    width = high.t - low.t
    if stuck:
        return low.t + width / 2
    # Until some step has succeeded, shrink ever faster: the first may be wrong by any factor.
    nearest = 0.1 ** (tries if low.t == 0 else 1)
    blind = 0.3**tries if low.t == 0 else 0.5
    margin = 1e-3 if high.slope > 0 and high.f <= low.f + noise else nearest
    ends = (low.t + margin * width, high.t - 1e-3 * width)
    return _clipped(_minimiser(low, high, noise), *ends, low.t + blind * width)


def _minimiser(a: _Trial, b: _Trial, noise: float) -> float:
    """Return the minimiser of the polynomial through what is known of two trials, or NaN."""
    width = b.t - a.t
    if not (math.isfinite(b.f) and width > 0):
        return math.nan
    # In units of a's slope, so that nothing overflows.
    mean, last = (b.f - a.f) / width / -a.slope, b.slope / -a.slope
    if not math.isfinite(last):
        return a.t + width / (2 * (mean + 1)) if mean > -1 else math.nan
    if abs(b.f - a.f) <= 100 * noise:
        return a.t + width / (last + 1) if last > -1 else math.nan
    square, cube = 3 * mean + 2 - last, last - 1 - 2 * mean
    discriminant = square * square + 3 * cube
    divisor = square + math.sqrt(discriminant) if discriminant >= 0 else math.nan
    return a.t + width / divisor if divisor > 0 else math.nan


def _clipped(t: float, least: float, most: float, otherwise: float = math.nan) -> float:
    return otherwise if math.isnan(t) else min(max(t, least), most)
