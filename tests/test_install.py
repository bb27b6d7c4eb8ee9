"""The wheel does the main job away from the checkout, where nothing can be written beside it."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
SOLVE = """
import krylane, krylane_client, krylane_proto.v1.solver_service_pb2, krylane_server.cli
print(krylane.__file__, krylane.solve([[2.0, 0], [0, 4]], [2, 4], method="cg").x)
"""


def test_a_read_only_wheel(tmp_path):
    build = [
        sys.executable,
        "-m",
        "hatchling",
        "build",
        "--target=wheel",
        f"--directory={tmp_path}",
    ]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(site := tmp_path / "site")
        assert "krylane_proto/v1/solver_service.proto" in wheel.namelist()
    # A file in a folder's place stops root too, which permissions would not.
    (blocked := site / "krylane/jit/__pycache__").touch()
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    environment |= {"PYTHONPATH": str(site), "HOME": str(blocked), "XDG_CACHE_HOME": str(blocked)}
    done = subprocess.run(
        [sys.executable, "-c", SOLVE], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.stdout == f"{site / 'krylane/__init__.py'} [1. 1.]\n", done.stderr
    assert "NUMBA_CACHE_DIR" in done.stderr
