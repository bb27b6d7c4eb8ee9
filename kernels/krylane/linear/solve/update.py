"""What the set-up for a new matrix keeps of that for the old one."""

from dataclasses import replace

from krylane.inputs.checks import same_pattern
from krylane.linear.planner import FEW_ITERATIONS
from krylane.linear.solve.preconditioning import Request
from krylane.linear.solve.set_up import SetUp
from krylane.registry.recipes import Reused


def inherit(new: SetUp, old: SetUp) -> None:
    """Take over what a set-up for other values has learnt and built."""
    planner, proven = new.planner, old.planner.proven
    if new.is_approximated or old.is_approximated:
        if (
            new.near is old.near
            and proven
            and new.matrix.properties.symmetric == old.matrix.properties.symmetric
        ):
            planner.proven = proven
        return
    new.near.inherit_analysis(old.near)
    W, earlier = (getattr(each.matrix.W, "matrix", None) for each in (new, old))
    if not same_pattern(W, earlier):
        return
    if old.planner.needed_offer:
        planner.proven, planner.needed_offer = proven, True
    first = planner.first()
    if reused := new.near.take_over(old.near, Request.of(first)):
        # It is given up once it is slower than a fresh one, which is expected to do as well.
        is_known = proven and not isinstance(proven.recipe, Reused)
        expected = proven.iterations if proven and is_known else FEW_ITERATIONS
        afresh = replace(first, iterations=expected, reason="set up afresh for the new values")
        planner.candidates[:1] = replace(first, recipe=reused, gives_way=True), afresh
