"""PyAMG has no wheel for some platforms, so only what names it may need it."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import krylane
from tests.matrices import poisson

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize("name", ["pyamg-sa", "pyamg-rs", "pyamg-rootnode", "pyamg-air"])
def test_its_preconditioners_say_what_to_install(monkeypatch, name):
    monkeypatch.setitem(sys.modules, "pyamg", None)
    with pytest.raises(krylane.InputError, match=rf"'{name}' needs PyAMG.*pip install pyamg"):
        krylane.solve(poisson(10), np.ones(100), preconditioner=name)


def test_the_demo(tmp_path):
    (tmp_path / "pyamg.py").write_text("raise ModuleNotFoundError('pyamg')")
    done = subprocess.run(
        [sys.executable, ROOT / "examples/demo.py"],
        env=os.environ | {"PYTHONPATH": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert "preconditioner amg" in done.stdout
