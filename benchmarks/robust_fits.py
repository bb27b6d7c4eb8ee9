"""A pose graph and a bundle adjustment, each with outliers and an exact sparse Jacobian."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree


class Fit(NamedTuple):
    fun: Callable[[np.ndarray], np.ndarray]
    jac: Callable[[np.ndarray], sp.csr_array]
    x0: np.ndarray
    loss: str
    f_scale: float


def _by_blocks(local: Callable, columns: np.ndarray, held: np.ndarray, prior: np.ndarray):
    """A row of `columns` names the unknowns of an observation. The `held` ones fix the frame."""
    anchors = 1e3 * sp.eye_array(len(prior), format="csr")[held]

    def fun(x: np.ndarray) -> np.ndarray:
        return np.r_[local(x[columns].T).T.ravel(), anchors @ (x - prior)]

    def jac(x: np.ndarray) -> sp.csr_array:
        values, width = x[columns].T, columns.shape[1]
        # Complex steps give the derivatives to rounding.
        parts = [local(values + 1e-30j * unit[:, None]).imag * 1e30 for unit in np.eye(width)]
        data = np.transpose(parts, (2, 1, 0))
        indices = np.broadcast_to(columns[:, None], data.shape).ravel()
        starts = np.arange(0, data.size + 1, width)
        return sp.vstack(
            [sp.csr_array((data.ravel(), indices, starts), (len(starts) - 1, len(x))), anchors],
            format="csr",
        )

    return fun, jac


def pose_graph(unknowns: int, rng: np.random.Generator) -> Fit:
    """A robot's path in the plane, from odometry and loop closures, of which 3% are false."""
    n = unknowns // 3
    t = np.arange(n) / np.sqrt(n) / 2
    place = np.sqrt(n) / 2 * np.c_[np.sin(t), np.sin(0.618 * t + 1)]
    poses = np.c_[place, np.cumsum(rng.normal(0, 0.1, n))]
    near = KDTree(place).query_pairs(0.4, output_type="ndarray")
    loops = near[np.abs(near[:, 0] - near[:, 1]) > 20]
    edges = np.r_[np.c_[np.arange(n - 1), np.arange(1, n)], loops]
    columns = (3 * edges[:, :, None] + np.arange(3)).reshape(-1, 6)
    sigma = np.array([[0.02], [0.02], [0.005]])

    def relative(v: np.ndarray) -> np.ndarray:
        dx, dy, cos, sin = v[3] - v[0], v[4] - v[1], np.cos(v[2]), np.sin(v[2])
        return np.array([cos * dx + sin * dy, cos * dy - sin * dx, v[5] - v[2]]) / sigma

    truth = poses.ravel()
    seen = relative(truth[columns].T) + rng.standard_normal((3, len(edges)))
    false = n - 1 + np.flatnonzero(rng.random(len(loops)) < 0.03)
    seen[:, false] += rng.normal(0, 50, (3, len(false)))
    fun, jac = _by_blocks(lambda v: relative(v) - seen, columns, np.arange(3), truth)
    drift = np.cumsum(rng.normal(0, [0.01, 0.01, 0.001], (n, 3)), axis=0)
    return Fit(fun, jac, truth + drift.ravel(), "huber", 2.0)


def bundle_adjustment(unknowns: int, rng: np.random.Generator) -> Fit:
    """Cameras along a street, each point seen by five of them, and 2% of the matches wrong."""
    points = unknowns // 3
    cameras = max(8, points // 100)
    poses = np.c_[
        np.arange(cameras), rng.normal(0, 0.1, (cameras, 2)), rng.normal(0, 0.05, (cameras, 3))
    ]
    first = rng.integers(0, cameras - 4, points)
    places = np.c_[
        first + rng.uniform(0, 4, points), rng.uniform(-3, 3, points), rng.uniform(5, 12, points)
    ]
    camera, point = (first[:, None] + np.arange(5)).ravel(), np.repeat(np.arange(points), 5)
    columns = np.c_[
        6 * camera[:, None] + np.arange(6), 6 * cameras + 3 * point[:, None] + np.arange(3)
    ]

    def pixels(v: np.ndarray) -> np.ndarray:
        p = list(v[6:] - v[:3])
        for (i, j), angle in zip(((0, 1), (1, 2), (2, 0)), v[3:6], strict=True):
            cos, sin = np.cos(angle), np.sin(angle)
            p[i], p[j] = cos * p[i] - sin * p[j], sin * p[i] + cos * p[j]
        return 500 * np.array([p[0] / p[2], p[1] / p[2]])

    truth = np.r_[poses.ravel(), places.ravel()]
    seen = pixels(truth[columns].T) + rng.normal(0, 0.5, (2, len(point)))
    seen += (rng.random(len(point)) < 0.02) * rng.normal(0, 30, seen.shape)
    fun, jac = _by_blocks(lambda v: pixels(v) - seen, columns, np.arange(7), truth)
    errors = np.r_[np.tile([0.02] * 3 + [0.005] * 3, cameras), np.full(3 * points, 0.1)]
    return Fit(fun, jac, truth + rng.normal(0, errors), "soft_l1", 1.0)


FITS = {"pose graph": pose_graph, "bundle adjustment": bundle_adjustment}
