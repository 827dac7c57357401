"""Choose the moments that add information to the first block."""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag

from qifsurvey._support import Array
from qifsurvey.estimation.equations import VANISHED, Uninformative


def screen_moments(c: Array, width: int, tolerance: float) -> Array:
    """The combinations to keep, as rows, scaled so that their mean square is I.

    The first `width` rows span the first block. The rest are the eigenvectors of
    the other blocks' Schur complement whose eigenvalues exceed `tolerance`.
    """
    values, vectors = np.linalg.eigh(c[:width, :width])
    if values[0] <= 1e-14 * values[-1]:
        raise Uninformative(vectors[:, 0])
    whiten = block_diag(*[(vectors / np.sqrt(values)).T] * (len(c) // width))
    c = whiten @ c @ whiten.T
    shared = c[width:, :width]
    values, vectors = np.linalg.eigh(c[width:, width:] - shared @ shared.T)
    keep = values > max(tolerance, VANISHED * c.diagonal().max())
    extra = (vectors[:, keep] / np.sqrt(values[keep])).T
    return np.vstack([whiten[:width], extra @ (whiten[width:] - shared @ whiten[:width])])
