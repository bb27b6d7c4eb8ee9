"""A program or a script written against a release still finds all that it uses.

`make lint` holds the protocol to the same promise, with `buf breaking`.
"""

import json

import pytest
from packaging.version import Version

import krylane
from tests.promises import surface
from tests.promises.problems import RELEASES, each_release


def test_the_version_is_higher_than_every_release():
    """Otherwise `pip install --upgrade` keeps the old code."""
    released = [Version((release / "version").read_text()) for release in RELEASES]
    assert Version(krylane.__version__) > max(released)


@each_release
def test_every_name_is_there_and_takes_the_same_calls(release):
    released, present = json.loads((release / "names.json").read_text()), surface.names()
    assert sorted(released.keys() - present.keys()) == []
    losses = {name: surface.lost_parameters(old, present[name]) for name, old in released.items()}
    assert {name: lost for name, lost in losses.items() if lost} == {}


@each_release
def test_every_flag_is_there_and_takes_the_same_values(release):
    released, present = json.loads((release / "flags.json").read_text()), surface.flags()
    assert sorted(released.keys() - present.keys()) == []
    for name, old in released.items():
        new = present[name]
        assert new["takes_value"] == old["takes_value"], name
        assert not new["choices"] or set() < set(old["choices"]) <= set(new["choices"]), name
    due = {name for name, old in released.items() if old["required"]}
    commands = {name.removesuffix("--help") for name in released if name.endswith("--help")}
    for name, new in present.items():
        if new["required"] and name.partition("--")[0].partition("argument")[0] in commands:
            assert name in due


@pytest.mark.parametrize(
    ("changed", "breaks"),
    [
        (lambda a, b=1, more=0, *, c=2, d=3: 0, False),
        (lambda a, b=1, **options: 0, False),
        (lambda b, a=1, *, c=2: 0, True),
        (lambda a, *, b=1, c=2: 0, True),
        (lambda a, b, *, c=2: 0, True),
        (lambda a, b=1: 0, True),
        (lambda a, b=1, *, c=2, d: 0, True),
    ],
)
def test_a_signature_that_breaks_calls_is_noticed(changed, breaks):
    old, new = map(surface._parameters, (lambda a, b=1, *, c=2: 0, changed))
    assert bool(surface.lost_parameters(old, new)) == breaks
