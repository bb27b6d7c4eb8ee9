"""The wheel, away from the checkout: read-only, upgraded, and with a damaged or full cache."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SOLVE = """
import krylane, krylane_client, krylane_proto.v1.solver_service_pb2, krylane_server.cli
print(krylane.__file__, krylane.solve([[2.0, 0], [0, 4]], [2, 4], method="cg").x)
"""
# One of the product's kernels, which loops by a helper in compiler.py.
DOT = """
import numpy as np
from krylane.jit import vector
print(vector.dot(0, 3, np.array([1.0, 2, 3]), np.array([1.0, 10, 100])), end="")
"""
FULL_DISK = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))"
COMPILING = "compiling kernels"


def build(project, folder):
    command = [sys.executable, "-m", "hatchling", "build", "--target=wheel", f"-d{folder}"]
    subprocess.run(command, cwd=project, check=True, capture_output=True)
    return next(folder.glob("*.whl"))


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    return build(ROOT, tmp_path_factory.mktemp("wheel"))


@pytest.fixture
def site(wheel, tmp_path):
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path / "site")
    return tmp_path / "site"


def run(site, program, prefix=(), **variables):
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    environment |= {"PYTHONPATH": str(site), "PYTHONDONTWRITEBYTECODE": "1", **variables}
    command = [*prefix, sys.executable, "-c", program]
    done = subprocess.run(command, cwd=site, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


def outcome(site, program=DOT):
    """Return what a program prints, and whether it had to compile."""
    done = run(site, program)
    return done.stdout, COMPILING in done.stderr


def cached(site):
    return sorted(path for path in site.rglob("__pycache__/*") if path.suffix != ".pyc")


def drop_the_last_term(package):
    compiler = package / "jit/compiler.py"
    text = compiler.read_text("utf-8")
    compiler.write_text(text.replace("unsigned(stop))", "unsigned(stop - 1))"), "utf-8")


def test_a_read_only_wheel(site):
    assert (site / "krylane_proto/v1/solver_service.proto").exists()
    # A file in a folder's place stops root too, which permissions would not.
    (blocked := site / "krylane/jit/__pycache__").touch()
    done = run(site, SOLVE, HOME=str(blocked), XDG_CACHE_HOME=str(blocked))
    assert done.stdout == f"{site / 'krylane/__init__.py'} [1. 1.]\n", done.stderr
    assert "NUMBA_CACHE_DIR" in done.stderr


#: Mounts the folder that it is given read-only, which stops root too, for the command that follows.
READ_ONLY = ["unshare", "--mount", "sh", "-c", 'mount --bind -o ro "$0" "$0" && exec "$@"']


@pytest.mark.parametrize("has_a_home", [True, False])
@pytest.mark.parametrize("is_in_the_install", [True, False])
def test_a_warm_cache_is_read_though_it_cannot_be_written(
    site, tmp_path, is_in_the_install, has_a_home
):
    if sys.platform != "linux" or subprocess.run([*READ_ONLY, site, "true"]).returncode:
        pytest.skip("a read-only mount needs Linux and root")
    home = str(tmp_path / "home" if has_a_home else site / "home")
    variables = {"HOME": home, "XDG_CACHE_HOME": home}
    if not is_in_the_install:
        variables["NUMBA_CACHE_DIR"] = str(site / "kernels")
    assert COMPILING in run(site, DOT, **variables).stderr
    done = run(site, DOT, prefix=[*READ_ONLY, site], **variables)
    assert (done.stdout, done.stderr) == ("321.0", "")


def test_a_disabled_compiler_is_named(site):
    with pytest.raises(AssertionError, match="ImportError: NUMBA_DISABLE_JIT is set"):
        run(site, SOLVE, NUMBA_DISABLE_JIT="1")


def test_an_upgrade_that_changes_only_a_helper(wheel, tmp_path):
    project = tmp_path / "project"
    for folder in ("kernels", "proto", "client", "server"):
        shutil.copytree(ROOT / folder, project / folder, ignore=shutil.ignore_patterns("__py*"))
    for file in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / file, project)
    drop_the_last_term(project / "kernels/krylane")
    (project / "kernels/krylane/version.py").write_text('__version__ = "0.0.1"\n')
    faulty = build(project, tmp_path)

    subprocess.run([sys.executable, "-m", "venv", "--without-pip", tmp_path / "venv"], check=True)
    pip = [
        sys.executable,
        "-m",
        "pip",
        "--python",
        tmp_path / "venv",
        "install",
        "--upgrade",
        "--quiet",
    ]
    pip += ["--no-deps", "--no-index", "--no-compile"]
    subprocess.run([*pip, faulty], check=True)
    site = next((tmp_path / "venv").rglob("site-packages"))
    assert outcome(site) == ("21.0", True)
    left_behind = cached(site)
    subprocess.run([*pip, wheel], check=True)
    assert cached(site) == left_behind != []
    assert outcome(site) == ("321.0", True)
    assert outcome(site) == ("321.0", False)


def test_a_kernel_follows_its_imports_and_nothing_else(site):
    jit = site / "krylane/jit"
    (jit / "first.py").write_text(
        "from krylane.jit.compiler import kernel\nfrom . import second\n"
        "@kernel\ndef answer():\n    return second.VALUE\n"
    )
    (jit / "second.py").write_text("import krylane.third as third\nVALUE = third.VALUE\n")
    (site / "krylane/third.py").write_text("VALUE = 1\n")
    program = "from krylane.jit.first import answer; print(answer(), end='')"
    assert outcome(site, program) == ("1", True)
    with (jit / "vector.py").open("a") as unrelated:
        unrelated.write("# changed\n")
    assert outcome(site, program) == ("1", False)
    (site / "krylane/third.py").write_text("VALUE = 2\n")
    assert outcome(site, program) == ("2", True)


def test_damaged_cache_files_cost_a_compile(site):
    outcome(site)
    for damage in (lambda _: b"", lambda data: data[:-9], lambda data: data[:99].ljust(len(data))):
        for path in cached(site):
            path.write_bytes(damage(path.read_bytes()))
        assert outcome(site) == ("321.0", True)
    assert outcome(site) == ("321.0", False)


@pytest.mark.skipif(sys.platform == "win32", reason="limits the size of files")
def test_a_full_disk_costs_a_compile_and_revives_no_old_kernel(site):
    outcome(site)
    before = cached(site)
    drop_the_last_term(site / "krylane")
    done = run(site, FULL_DISK + DOT)
    assert (done.stdout, done.stderr.count("cannot be saved")) == ("21.0", 1)
    assert cached(site) == before
    assert outcome(site) == ("21.0", True)
