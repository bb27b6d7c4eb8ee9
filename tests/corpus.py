"""Other people's matrices and files. They live outside the project, and only CI insists on them."""

import csv
import os
from pathlib import Path

import pytest

FOLDER = Path(os.environ.get("KRYLANE_CORPUS", Path(__file__).parents[2] / "shared" / "corpus"))
if os.environ.get("KRYLANE_REQUIRE_CORPUS") and not (FOLDER / "MANIFEST.tsv").is_file():
    raise FileNotFoundError(f"CI needs the corpus, and {FOLDER} holds none: set KRYLANE_CORPUS")
needed = pytest.mark.skipif(not FOLDER.is_dir(), reason="no corpus: set KRYLANE_CORPUS to one")


def files(*kinds):
    """Parameters for the files of these kinds, right-hand sides aside, or one that skips."""
    if not FOLDER.is_dir():
        return [pytest.param(None, marks=needed)]
    with open(FOLDER / "MANIFEST.tsv", newline="", encoding="utf-8") as manifest:
        rows = list(csv.DictReader(manifest, delimiter="\t"))
    return [
        pytest.param(FOLDER / row["path"], id=Path(row["path"]).name)
        for row in rows
        if row["kind"] in kinds and row["role"] != "rhs"
    ]


def right_hand_side(matrix):
    """The path of the b supplied with a matrix, or None."""
    return next(matrix.parent.glob(matrix.name.partition(".")[0] + "_b.*"), None)
