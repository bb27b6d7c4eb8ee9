"""Tables of small problems, and the check of what a batch wrote for them."""

import json

import numpy as np
import scipy.sparse as sp

HEADER = "name,matrix,rhs,method,preconditioner"


def write_table(folder, rows, matrices=1):
    """Write the problems' files and their table, whose rows take the matrices in turn."""
    for number in range(matrices):
        A = sp.diags_array([-1, 2.5 + number, -1], offsets=[-1, 0, 1], shape=(50, 50))
        sp.save_npz(folder / f"A{number}.npz", A.tocsr())
    lines = [HEADER]
    for row in range(rows):
        np.save(folder / f"b{row}.npy", np.random.default_rng(row).standard_normal(50))
        lines.append(f"row{row},A{row % matrices}.npz,b{row}.npy,cg,jacobi")
    (folder / "jobs.csv").write_text("\n".join(lines) + "\n")
    return folder / "jobs.csv"


def verified_records(folder, rows, matrices=1, out="out"):
    records = []
    for row in range(rows):
        A, b = sp.load_npz(folder / f"A{row % matrices}.npz"), np.load(folder / f"b{row}.npy")
        x = np.load(folder / out / f"row{row}.npy")
        assert np.linalg.norm(b - A @ x) <= 1e-8 * np.linalg.norm(b)
        records.append(json.loads((folder / out / f"row{row}.json").read_text()))
        assert records[-1]["converged"]
    return records
