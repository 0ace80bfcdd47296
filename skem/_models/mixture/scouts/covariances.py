"""The M-steps of Celeux and Govaert (1995), for r runs at once.

A covariance is λ D A D', with a volume λ, orthogonal axes D, and a diagonal shape A whose
determinant is 1. A family's code says whether each of the three is Equal in the k components,
Varies, or is the Identity. An M-step that has no closed form only improves on the result of the
step before. Axes depend on the units, so the columns must have the user's relative scales.
"""

from typing import NamedTuple

import numpy as np

from skem._linalg import identity
from skem._models.mixture.families.rotations import improving_turn, in_axes, principal_axes
from skem._typing import Array

# A collapsed run goes on with this sum of squares, so that the other runs need not stop for it.
_LEAST_SUM = 1e-60
# A common shape and unequal volumes are fitted by turns, for this many rounds in each M-step. With
# fewer, a collapse is so slow that the run ends before it shows.
_ROUNDS = 3


class Covariances(NamedTuple):
    #: (k, r, 1)
    volumes: Array
    #: (k, r, p, p) and (k, r, p). If all components have the same, the first length is 1.
    axes: Array
    shapes: Array

    @property
    def variances(self) -> Array:
        """(k, r, p): the variances along the axes."""
        return self.volumes * self.shapes


def maximise(
    code: str, equal_volumes: Array, scatters: Array, counts: Array, last: Covariances | None
) -> Covariances:
    """Fit (k, r, p, p) scatters with (k, r, 1) counts.

    All runs have the shape and the orientation of the `code`. `equal_volumes` marks those whose
    components have the same volume.
    """
    volumes = np.ones(counts.shape) if last is None else last.volumes
    axes, sums = _axes(code, scatters, volumes, last)
    sums = np.maximum(sums, _LEAST_SUM)
    for _ in range(_ROUNDS if code[1] == "E" and not equal_volumes.all() else 1):
        shapes = _shapes(code, sums, volumes)
        sizes = (sums / shapes).sum(axis=2, keepdims=True) / sums.shape[2]
        pooled = sizes.sum(axis=0) / counts.sum(axis=0)
        volumes = np.where(equal_volumes[:, None], pooled, sizes / counts)
    return Covariances(volumes, axes, shapes)


def _axes(
    code: str, scatters: Array, volumes: Array, last: Covariances | None
) -> tuple[Array, Array]:
    """Return the axes, and each component's sums of squares along them."""
    _, n_runs, size, _ = scatters.shape
    if code[2] == "I":
        axes = np.tile(identity(size), (1, n_runs, 1, 1)) if last is None else last.axes
        return axes, scatters.diagonal(0, 2, 3)
    if code[2] == "V":
        sums, axes = principal_axes(scatters.reshape(-1, size, size))
        return axes.reshape(scatters.shape), sums.reshape(scatters.shape[:3])
    if code[1] == "E" or last is None:
        axes = principal_axes((scatters / volumes[..., None]).sum(axis=0))[1][None]
    else:
        turned, variances = in_axes(scatters, last.axes), last.variances
        turns = [improving_turn(turned[:, run], variances[:, run])[0] for run in range(n_runs)]
        axes = last.axes @ turns
    return axes, in_axes(scatters, axes).diagonal(0, 2, 3)


def _shapes(code: str, sums: Array, volumes: Array) -> Array:
    if code[1] == "I":
        return np.ones((1, *sums.shape[1:]))
    if code[1] == "E":
        sums = (sums / volumes).sum(axis=0, keepdims=True)
    return sums / np.exp(np.log(sums).sum(axis=2, keepdims=True) / sums.shape[2])
