"""The examples, and the Python blocks of the README and the docs, run as written."""

import inspect
import re
import subprocess
import sys
from operator import attrgetter
from pathlib import Path

import pytest

import krylane
from krylane.options import declarations

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = [path for path in sorted((ROOT / "examples").glob("*.py")) if path.stem != "demo"]


def code_of(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S))


def run(script, folder):
    done = subprocess.run([sys.executable, script], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("page", list(filter(code_of, PAGES)), ids=lambda page: page.name)
def test_the_code_of_a_page(page, tmp_path):
    (tmp_path / "page.py").write_text(code_of(page), "utf-8")
    run("page.py", tmp_path)


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.name)
def test_an_example(example, tmp_path):
    run(example, tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)[)#]", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_status_option_and_public_name_is_documented():
    stopping, reference = (
        (ROOT / "docs" / f"{n}.md").read_text("utf-8") for n in ("stopping", "reference")
    )
    assert [status for status in krylane.Status if f"`{status}`" not in stopping] == []
    names = [
        *declarations(),
        *krylane.__all__,
        *krylane.operators.__all__,
        *krylane.Result.__annotations__,
    ]
    assert [name for name in names if not re.search(rf"`[\w.]*\b{name}\b", reference)] == []


def signatures():
    """Those of the calls and classes, without annotations or the options that all calls share."""
    methods = [f"Solver.{name}" for name in vars(krylane.Solver) if not name.startswith("_")]
    calls = ("solve", "lstsq", "minimize", "least_squares", "root", "inspect", "Solver")
    problems = ("LinearSystem", "LeastSquares", "Minimization", "LinearModel", "Quadratic")
    for name in (*calls, *methods, *problems):
        signature = inspect.signature(attrgetter(name)(krylane))
        own = [
            each.replace(annotation=each.empty)
            for each in signature.parameters.values()
            if each.name != "self"
            and not (each.kind is each.KEYWORD_ONLY and each.name in declarations())
        ]
        options = [inspect.Parameter("options", inspect.Parameter.VAR_KEYWORD)] * (name in calls)
        yield f"{name}{inspect.Signature(own + options)}"


def test_the_reference_gives_whole_signatures():
    reference = " ".join((ROOT / "docs" / "reference.md").read_text("utf-8").split())
    assert [each for each in signatures() if each not in reference] == []
