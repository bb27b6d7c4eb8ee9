import io
import json
import sys
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest

from krylane import Result, Status
from krylane.interface import display
from krylane.result import Attempt


def attempt(preconditioner, status):
    return Attempt(
        method="cg",
        preconditioner=preconditioner,
        reason="A is symmetric",
        status=status,
        iterations=1,
        residual_norm=1.0,
    )


SHORT = Result(
    x=np.ones(1000),
    converged=False,
    status=Status.MAX_ITERATIONS,
    message="Raise <max_iterations>.",
    iterations=2,
    residual_norm=0.01,
    tolerance=1e-8,
    history=np.array([1, 0.1, 0.01]),
    fun=None,
    method="cg",
    preconditioner="amg",
    timings={"setup": 0.5, "solve": 130.0, "total": 130.5},
    attempts=(attempt("jacobi", Status.STAGNATED), attempt("amg", Status.MAX_ITERATIONS)),
)


def test_text_says_what_was_chosen_how_it_ended_and_what_to_try():
    text = str(SHORT)
    assert text.startswith("Not converged (max-iterations) after 2 iterations\n")
    for part in ("cg with amg", "A is symmetric", "jacobi: stagnated", "2 min 10 s", SHORT.message):
        assert part in text
    assert "\n" not in repr(SHORT)


def test_html_is_well_formed_and_keeps_text_as_text():
    page = ElementTree.fromstring(SHORT._repr_html_())
    assert SHORT.message in "".join(page.itertext())
    assert len(page.find(".//{*}polyline").get("points").split()) == 3


def test_the_plot_shows_the_history_and_the_tolerance(tmp_path):
    axes = SHORT.plot(tmp_path / "history.png")
    assert axes.get_yscale() == "log"
    assert axes.lines[0].get_ydata().tolist() == SHORT.history.tolist()
    assert axes.lines[1].get_ydata()[0] == SHORT.tolerance
    assert (tmp_path / "history.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("history", [[0.0], [np.nan], [1.0, np.inf], [1.0, 0.0]])
def test_any_history_can_be_shown(tmp_path, history):
    result = replace(SHORT, history=np.array(history), residual_norm=history[-1], tolerance=0.0)
    result.plot(tmp_path / "history.svg")
    ElementTree.fromstring(result._repr_html_())
    record = json.loads(json.dumps(display.as_plain(result), allow_nan=False))
    assert "x" not in record
    assert record["attempts"][0]["status"] == "stagnated"


@pytest.mark.parametrize(
    ("encoding", "shown"),
    [("cp1252", "||b - A x|| <= 3 × \\u03b6"), ("ascii", "<= 3 x"), ("utf-8", "‖b − A x‖ ≤ 3 × ζ")],
)
def test_a_result_prints_in_any_encoding(monkeypatch, encoding, shown):
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), encoding))
    print(replace(SHORT, message="Make ‖b − A x‖ ≤ 3 × ζ."), flush=True)
    assert shown in stream.buffer.getvalue().decode(encoding)
