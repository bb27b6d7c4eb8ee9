import dataclasses
import json
import os
import pty
import shlex
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize

from krylane import LeastSquares, LinearModel, Result, __version__
from krylane.options import declarations
from krylane_client import from_files
from krylane_client.cli.parser import build_parser, parse

COMMAND = [sys.executable, "-m", "krylane_client.cli"]
COMMANDS = {"solve": "solve", "lstsq": "lstsq", "fit": "minimize", "inspect": "solve"}
JACOBI = "--method cg --preconditioner jacobi"


@pytest.mark.parametrize(("command", "call"), COMMANDS.items())
def test_every_option_has_a_flag(command, call):
    for name, option in declarations(call).items():
        value = option.choices[call][-1] if option.choices[call] else "3"
        parsed = getattr(parse([command, "A", "--" + name.replace("_", "-"), value]), name)
        assert parsed == (3 if option.kind in ("real", "integer") else value)


@pytest.mark.parametrize(("kind", "problem"), [("lstsq", LeastSquares), ("fit", LinearModel)])
def test_every_argument_of_a_problem_has_a_flag(kind, problem):
    fields = {field.name: field.default for field in dataclasses.fields(problem)[2:]}
    flags = from_files.ARGUMENTS[kind]
    fields.pop("covariance", None)  # a command writes x alone
    assert fields.keys() - {"bounds"} == flags.keys() - {"lower", "upper"}
    assert all(
        (flags[n].default or None) == (fields[n] or None) for n in fields.keys() & flags.keys()
    )


@pytest.mark.parametrize("command", ["", "solve", "lstsq", "fit", "inspect", "jobs", "batch"])
def test_the_examples_in_the_help_are_valid(krylane, command):
    done = krylane(f"{command} --help")
    lines = done.out.partition("examples:")[2].splitlines()
    examples = [shlex.split(line)[1:] for line in lines if line.startswith("  krylane")]
    assert done.status == 0
    assert examples
    assert all(
        build_parser().parse_args(words).handler for words in examples if "--help" not in words
    )


def test_help_loads_nothing_heavy():
    command = [sys.executable, "-X", "importtime", *COMMAND[1:], "solve", "--help"]
    report = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    loaded = {line.rpartition("|")[2].strip() for line in report.splitlines()}
    assert "argparse" in loaded
    assert not loaded & {"numpy", "scipy", "numba", "grpc", "rich", "distributed"}


def test_version(krylane):
    assert krylane("--version").out == f"krylane {__version__}\n"


def test_solve_keeps_results_and_progress_apart(krylane, system):
    done = krylane(f"solve A.mtx -o x.npy b.mtx --plot h.png {JACOBI}")
    assert done.status == 0
    assert system.solved_by("x.npy")
    assert done.out.startswith("Converged")
    assert "iteration      5  residual" in done.err
    assert "\x1b" not in done.out + done.err
    assert Path("h.png").read_bytes().startswith(b"\x89PNG")


def test_json_has_the_results_fields(krylane):
    done = krylane(f"solve A.mtx b.mtx --json -q --max-iterations 3 {JACOBI}")
    record = json.loads(done.out)
    assert (done.status, done.err) == (1, "")
    assert record.keys() == {field.name for field in dataclasses.fields(Result)} - {"x"}
    assert (record["status"], len(record["history"])) == ("max-iterations", 4)


def test_without_b_it_solves_for_ones_and_says_so(krylane):
    assert "A·1" in krylane("solve A.mtx -q -o x.csv").err
    np.testing.assert_allclose(np.loadtxt("x.csv"), 1, rtol=1e-6)


def test_b_from_the_matrix_file_and_an_array_option(krylane, system):
    np.savez("system.npz", A=system.A.toarray(), b=system.b)
    assert "stored in system.npz" in krylane("solve system.npz -o x.npy").err
    assert system.solved_by("x.npy")
    assert "in 0 iterations" in krylane("solve system.npz --x0 x.npy").out


def test_lstsq_with_weights_and_a_bound(krylane, system):
    np.savetxt("w.txt", weights := np.linspace(1, 2, 60))
    assert krylane("lstsq A.mtx b.mtx --weights w.txt --lower -1e-1 -o x.npy").status == 0
    root = np.sqrt(weights)
    scaled = root[:, None] * system.A.toarray(), root * system.b
    expected = scipy.optimize.lsq_linear(*scaled, (-0.1, np.inf), method="bvls").x
    np.testing.assert_allclose(np.load("x.npy"), expected, atol=1e-4)


@pytest.mark.parametrize("data", ["data.libsvm", "A.mtx b.mtx"])
def test_fit(krylane, system, data):
    from sklearn.datasets import dump_svmlight_file
    from sklearn.linear_model import Ridge

    X = system.A.toarray()
    dump_svmlight_file(X, system.b, "data.libsvm")
    assert krylane(f"fit {data} --loss squared --l2 3 --intercept -o w.npy").status == 0
    ridge = Ridge(alpha=3).fit(X, system.b)
    np.testing.assert_allclose(np.load("w.npy"), [*ridge.coef_, ridge.intercept_], atol=1e-6)


def test_inspect(krylane):
    assert "symmetric" in krylane("inspect A.mtx").out
    assert [60, 60] in json.loads(krylane("inspect A.mtx --json").out).values()


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        ("", "usage"),
        ("slove A.mtx", "Did you mean 'solve'"),
        ("jobs lsit", "Did you mean 'list'"),
        ("solve A.mtx --rtoll 1", "Did you mean --rtol"),
        ("solve A.mtx --method gmers", "Did you mean 'gmres'"),
        ("solve A.mxt", "Did you mean A.mtx"),
        ("solve .", "directory"),
        ("solve absent --rtol -1", "rtol must be"),
        ("solve absent -o x.xls", "must end in"),
        ("solve absent --plot nowhere/h.png", "does not exist"),
        ("solve A.mtx b.mtx -o b.mtx", "overwrite the input"),
        ("solve b.mtx", "square"),
        ("solve A.mtx --submit", "needs a server"),
        ("fit A.mtx", "A.mtx, line 1"),
        ("batch jobs.csv --out results --cores 2", "add --slurm"),
    ],
)
def test_a_mistake_gets_a_hint_and_status_2(krylane, line, hint):
    done = krylane(line)
    assert (done.status, done.out) == (2, "")
    assert hint in done.err


def test_completion(krylane, tmp_path):
    assert "complete" in krylane("completion bash").out
    line = "krylane solve A.mtx --preconditioner pyamg-r"
    environment = os.environ | {
        "_ARGCOMPLETE": "1",
        "_ARGCOMPLETE_STDOUT_FILENAME": str(tmp_path / "offers"),
        "COMP_LINE": line,
        "COMP_POINT": str(len(line)),
    }
    subprocess.run(COMMAND, env=environment, check=True)
    assert (tmp_path / "offers").read_text().split() == ["pyamg-rs", "pyamg-rootnode"]


def test_a_terminal_gets_the_live_view(system):
    screen, terminal = pty.openpty()
    command = [*COMMAND, *f"solve A.mtx b.mtx --json {JACOBI}".split()]
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "100", "PYTHONIOENCODING": "utf-8"}
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=terminal, env=environment) as run:
        os.close(terminal)
        shown = b""
        with suppress(OSError):  # how Linux reports the other end's closing
            while piece := os.read(screen, 4096):
                shown += piece
        record = json.load(run.stdout)
    os.close(screen)
    assert f"iteration {record['iterations']}   residual" in shown.decode()
    assert "█" in shown.decode()


def test_the_output_spares_the_weights_but_may_replace_x0(krylane):
    np.save("w.npy", np.ones(60))
    refused = krylane("lstsq A.mtx b.mtx --weights w.npy -o w.npy")
    assert refused.status == 2
    assert "would overwrite the input w.npy" in refused.err
    assert krylane("solve A.mtx b.mtx --x0 w.npy -o w.npy").status == 0


def test_fitting_a_matrix_asks_for_its_labels(krylane):
    assert "needs its labels" in krylane("fit A.mtx").err
