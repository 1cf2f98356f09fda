"""Covariance and identifiability from the root of an information matrix."""

import numpy as np

from dynfit.core.data.record import Floats
from dynfit.core.optimise.steps import decompose

# A parameter with more than this share in a direction that the data cannot see is not determined.
_LEAST_SHARE = 1e-3


def invert_root(root: Floats, free: np.ndarray, cutoff: float) -> tuple[Floats, np.ndarray, int]:
    """The pseudo-inverse of root'root over the free columns, zero elsewhere; which are determined; and the rank.

    With the columns scaled to length 1, a singular value below `cutoff` is taken for numerical noise.
    """
    norms = np.linalg.norm(root, axis=0)
    used = free & (norms > 0)
    singular, directions = decompose(root[:, used] / norms[used])
    seen, identifiable = singular > cutoff, used | ~free
    identifiable[used] = np.linalg.norm(directions[~seen], axis=0) < _LEAST_SHARE
    half = np.zeros((np.count_nonzero(seen), len(norms)))
    half[:, used] = directions[seen] / singular[seen, None] / norms[used]
    return half.T @ half, identifiable, len(half)
