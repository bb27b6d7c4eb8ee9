"""The one driver: stopping rules, history, callback, time limit, cancellation and final verdict.

A method is a generator that yields after each iteration and returns a `Stop` if it cannot go on.
It never decides that it has converged.
"""

import math
import time
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from krylane.core.space import LOCAL, Space
from krylane.inputs.checks import asks_to_stop
from krylane.options import Options
from krylane.result import Progress, Result, Status


class Stop(NamedTuple):
    """A reason to stop short, with what to try."""

    status: Status
    message: str


class Step(NamedTuple):
    """What a method knows after an iteration. A linear method's norm may be an estimate."""

    residual_norm: float
    fun: float | None = None


Steps = Generator[Step, None, Stop | None]

#: Reasons that come from the user's limits. They end the call, not only the method.
LIMITS = frozenset(
    {Status.MAX_ITERATIONS, Status.TIME_LIMIT, Status.STOPPED_BY_CALLBACK, Status.CANCELLED}
)
_INTERRUPTIONS = (
    None,
    Stop(Status.TIME_LIMIT, "The time limit ran out. Raise time_limit, or go on from x with x0."),
    Stop(Status.STOPPED_BY_CALLBACK, "The callback asked to stop."),
    Stop(Status.CANCELLED, "The solve was cancelled."),
)
#: A forecast of more iterations than this means none.
_MOST_FORECAST = 1e9
_ROUNDING = Stop(Status.ROUNDING_LIMIT, "Rounding allows no smaller residual. Loosen rtol or atol.")


@dataclass(frozen=True, kw_only=True)
class Hooks:
    """How whoever runs a problem follows and steers it."""

    callback: Callable[[Progress], Any] | None = None
    #: Polled at each iteration.
    cancelled: Callable[[], bool] | None = None
    #: Told now and then of a long set-up's phase and its share done, which are otherwise logged.
    phase: Callable[[str, float], None] | None = None
    #: Given, every `checkpoint_seconds`, a point that can serve as x0 for a later run.
    checkpoint: Callable[[np.ndarray], None] | None = None
    checkpoint_seconds: float = 30.0


class Driver:
    """Follows one problem from `start`, through one or more methods, to `finish`."""

    def __init__(
        self, options: Options, hooks: Hooks, space: Space = LOCAL, started: float | None = None
    ) -> None:
        self.options, self.hooks, self.space = options, hooks, space
        self.started = time.perf_counter() if started is None else started
        self.history: list[float] = []
        self.tolerance = self.first_fun = 0.0
        self.max_iterations = 0
        self.unconfirmed = False
        self._iterating = 0.0
        self._saved = self.started
        self._stop_asked = False
        self._interruptible = any((hooks.callback, hooks.cancelled, options.time_limit is not None))

    @property
    def iterations(self) -> int:
        return len(self.history) - 1

    def start(self, reference: float, first: Step, default_iterations: int) -> None:
        """Set the tolerance from the reference norm, and record the starting point."""
        relative = self.options.rtol * reference if math.isfinite(reference) else 0.0
        self.tolerance = max(relative, self.options.atol)
        given = self.options.max_iterations
        self.max_iterations = default_iterations if given is None else given
        self.first_fun = first.fun or 0.0
        self._record(first)

    def follow(
        self,
        steps: Steps,
        point: Callable[[], np.ndarray],
        *,
        target: float | None = None,
        unit: float = 1.0,
        rest: float = 0.0,
        watch: Callable[[float], Stop | None] | None = None,
        estimated: bool = False,
    ) -> Stop | None:
        """Iterate until the method's norm passes, which returns None, or until there is a Stop.

        `point` gives the current x, and `target` replaces the tolerance. The norms yielded are
        multiplied by `unit`, and recorded together with the `rest` of the residual, which the
        method does not see. `watch` sees each one, and may give up on the method. The generator
        is closed at the end, when it must leave x up to date. If the norms are `estimated`, one
        that passes is not recorded: the caller recomputes it, for `confirm`.
        """
        target = self.tolerance if target is None else target
        began = time.perf_counter()
        try:
            with closing(steps):
                while not (stop := self.limit_reached()):
                    norm, fun = next(steps)
                    norm *= unit
                    if estimated and norm <= target:
                        self.unconfirmed = True
                        return None
                    self._record(Step(math.hypot(norm, rest) if rest else norm, fun))
                    self._checkpoint(point)
                    if norm <= target:
                        return None
                    if not math.isfinite(norm):
                        return Stop(Status.NOT_FINITE, "The residual became NaN or infinite.")
                    if watch and (stop := watch(norm)):
                        break
                return stop
        except StopIteration as end:
            return end.value
        finally:
            self._iterating += time.perf_counter() - began

    def limit_reached(self) -> Stop | None:
        """Return the user's limit that forbids another iteration, if there is one."""
        if self._interruptible or self.space is not LOCAL:
            limit = self.options.time_limit
            late = limit is not None and time.perf_counter() - self.started >= limit
            cancelled = self.hooks.cancelled is not None and self.hooks.cancelled()
            # All ranks must stop at the same iteration, whichever of them noticed.
            if which := int(self.space.largest(max(late, 2 * self._stop_asked, 3 * cancelled))):
                return _INTERRUPTIONS[which]
        if self.iterations >= self.max_iterations:
            advice = "Raise max_iterations, or go on from x with x0."
            limit_text = f"The limit of {self.max_iterations} iterations was reached."
            return Stop(Status.MAX_ITERATIONS, f"{limit_text} {advice}")
        return None

    def is_interrupted(self) -> bool:
        """Say whether work within an iteration must end."""
        stop = self.limit_reached()
        return stop is not None and stop.status is not Status.MAX_ITERATIONS

    def inner_hooks(self) -> Hooks:
        """Return hooks that end an inner solve when this call must end."""
        # Each process runs an inner solve alone, and must not wait there for the others.
        return Hooks(cancelled=self.is_interrupted if self.space is LOCAL else None)

    def record(self, step: Step, seconds: float) -> None:
        """Note an iteration that was done elsewhere, as for all columns of a block."""
        self._iterating += seconds
        self._record(step)

    def confirm(self, residual_norm: float, x: np.ndarray, fun: float | None = None) -> None:
        """Record the true norm for an iteration whose estimate passed, if there is one."""
        if self.unconfirmed:
            self.unconfirmed = False
            self._record(Step(residual_norm, fun))
            self._checkpoint(lambda: x)

    def finish(
        self,
        x: np.ndarray,
        residual_norm: float,
        stop: Stop | None,
        *,
        method: str,
        preconditioner: str = "none",
        fun: float | None = None,
        accurate: bool = True,
        **details: Any,
    ) -> Result:
        """Give the verdict. `residual_norm` must have been recomputed from x.

        A norm that passes is not enough unless the call's own test found x `accurate`.
        """
        passes = bool(residual_norm <= self.tolerance)
        converged = passes and accurate and not (fun and math.isnan(fun))
        if converged:
            plural = "" if self.iterations == 1 else "s"
            status, message = Status.CONVERGED, f"Converged in {self.iterations} iteration{plural}."
        else:
            status, message = stop or _ROUNDING
            message += f" The residual norm is {residual_norm:.3g}, against a tolerance of "
            message += f"{self.tolerance:.3g}."
            if passes and not accurate:
                message += " That norm passes, but x fails the test of its own accuracy."
        total = time.perf_counter() - self.started
        return Result(
            x=x,
            converged=converged,
            status=status,
            message=message,
            iterations=self.iterations,
            residual_norm=float(residual_norm),
            tolerance=self.tolerance,
            history=np.array(self.history),
            fun=None if fun is None else float(fun),
            method=method,
            preconditioner=preconditioner,
            timings={"setup": total - self._iterating, "solve": self._iterating, "total": total},
            **details,
        )

    def _record(self, step: Step) -> None:
        self.history.append(float(step.residual_norm))
        if self.hooks.callback is not None:
            answer = self.hooks.callback(
                Progress(
                    iteration=self.iterations,
                    residual_norm=self.history[-1],
                    fun=None if step.fun is None else float(step.fun),
                    elapsed=time.perf_counter() - self.started,
                    tolerance=self.tolerance,
                    iterations_left=iterations_left(self.history, self.tolerance),
                )
            )
            self._stop_asked |= asks_to_stop(answer)

    def _checkpoint(self, point: Callable[[], np.ndarray]) -> None:
        save = self.hooks.checkpoint
        # All ranks must save at the same iteration.
        if save and self.space.largest(
            time.perf_counter() - self._saved >= self.hooks.checkpoint_seconds
        ):
            save(point())
            self._saved = time.perf_counter()


def iterations_left(history: list[float], tolerance: float) -> int | None:
    """Extend the rate of the history's later half to the tolerance."""
    if history[-1] <= tolerance:
        return 0
    middle = (len(history) - 1) // 2
    if not (tolerance > 0 and history[-1] < history[middle] < math.inf):
        return None
    rate = (math.log(history[middle]) - math.log(history[-1])) / (len(history) - 1 - middle)
    distance = math.log(history[-1]) - math.log(tolerance)
    return math.ceil(distance / rate) if distance < _MOST_FORECAST * rate else None
