import os
import shutil
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def output_of(*command, **settings):
    ended = subprocess.run(command, capture_output=True, text=True, **settings)
    assert ended.returncode == 0, ended.stdout + ended.stderr
    return ended.stdout


@pytest.mark.skipif(not (shutil.which("node") and shutil.which("npm")), reason="needs node and npm")
def test_the_node_client(server, tmp_path):
    ignored = shutil.ignore_patterns("node_modules", "package-lock.json", "*.py*", "__pycache__")
    shutil.copytree(ROOT / "examples/node", folder := tmp_path / "examples/node", ignore=ignored)
    shutil.copytree(ROOT / "proto", tmp_path / "proto", ignore=ignored)
    flags = ("--no-audit", "--no-fund", "--ignore-scripts", "--prefer-offline")
    output_of("npm", "install", *flags, cwd=folder)
    environment = os.environ | {"no_grpc_proxy": "127.0.0.1"}
    for unknowns in ("100", "200000"):  # x inside its message, and in chunks
        output = output_of(
            "node", "solve.js", server.address, unknowns, cwd=folder, env=environment
        )
        assert "iteration 3: residual" in output and "STATUS_CONVERGED" in output
        assert float(output.rpartition("checked here: ")[2]) <= 1e-10
