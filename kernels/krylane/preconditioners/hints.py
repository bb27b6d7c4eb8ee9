"""What a preconditioner is told beside its matrix."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from krylane.analysis.nullspace import NullSpace
from krylane.analysis.properties import MatrixProperties
from krylane.core.space import LOCAL, Space
from krylane.errors import InputError
from krylane.inputs.checks import as_array, as_columns
from krylane.operators.base import Operator
from krylane.operators.csr import Csr
from krylane.options import Options

_MOST_MODES = 32


@dataclass(frozen=True, kw_only=True)
class Hints:
    #: The near-null space, as columns.
    modes: np.ndarray | None = None
    block_size: int | None = None
    #: Whether the modes were built for nodes whose unknowns are taken to be consecutive.
    from_coordinates: bool = False
    nullspace: NullSpace | None = None
    #: Whether it must be positive definite, even for an indefinite matrix.
    positive: bool = False
    #: Whether it must be one fixed linear map, for a method that is not flexible.
    linear: bool = False
    #: Factorises the matrix, or finds the factors that are already there.
    inverse: Callable[[], Operator] | None = None
    #: The multiplications after which a set-up of unknown length gives up.
    budget: float = math.inf

    @classmethod
    def from_options(cls, n: int, options: Options, space: Space = LOCAL) -> "Hints":
        """Check the user's hints for a matrix of which this rank has n rows."""
        block_size, modes, whole = options.block_size, None, int(space.total(n))
        if options.near_nullspace is not None:
            if options.coordinates is not None:
                raise InputError("give near_nullspace or coordinates, not both")
            modes = as_columns("near_nullspace", options.near_nullspace, n)
            is_used = space.largest(modes.any(axis=0))
            if not 1 <= len(is_used) <= _MOST_MODES or (whole and not is_used.all()):
                raise InputError(f"near_nullspace must have 1 to {_MOST_MODES} columns, none zero")
        elif options.coordinates is not None:
            modes, block_size = _rigid_body_modes(options.coordinates, n, block_size, space)
        if block_size and whole % block_size:
            raise InputError(f"block_size {block_size} does not divide the {whole} unknowns")
        from_coordinates = options.coordinates is not None and options.block_size is None
        return cls(modes=modes, block_size=block_size, from_coordinates=from_coordinates)

    def regular(self, A: MatrixProperties) -> Csr:
        """Return the matrix with an unknown pinned for each null vector, ready to factorise."""
        return A.A if self.nullspace is None else self.nullspace.pinned(A.A, A.row_sizes)


def _rigid_body_modes(
    given: Any, n: int, block_size: int | None, space: Space
) -> tuple[np.ndarray | None, int]:
    """Return the rigid-body modes of nodes with a displacement along each axis."""
    points = as_array("coordinates", given, real=True)
    points = points[:, None] if points.ndim == 1 else points
    nodes, axes = points.shape if points.ndim == 2 else (0, 0)
    size = int(space.total(n) // (space.total(nodes) or math.inf))
    if not 1 <= axes <= 3 or size * nodes != n or size not in (1, axes):
        raise InputError(
            f"coordinates has shape {points.shape}, but must have a row a node and 1 to 3 columns, "
            f"where each node has one of the {n} unknowns or one for each column"
        )
    if block_size not in (None, size):
        raise InputError(
            f"block_size is {block_size}, but coordinates gives {size} unknowns a node"
        )
    if size == 1:
        return None, 1
    points = points - space.total(points.sum(axis=0)) / space.total(nodes)
    planes = [(0, 1)] if axes == 2 else [(0, 1), (1, 2), (2, 0)]
    modes = np.zeros((nodes, axes, axes + len(planes)))
    modes[:, :, :axes] = np.eye(axes)
    for mode, (first, second) in enumerate(planes, axes):
        modes[:, first, mode], modes[:, second, mode] = -points[:, second], points[:, first]
    return modes.reshape(n, modes.shape[2]), size
