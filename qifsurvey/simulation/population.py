"""A finite population of correlated binary responses, and informative samples from it."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.ndimage import map_coordinates
from scipy.special import expit, ndtri

from qifsurvey._support import Array, check_count, check_number, spellchecked

BETA = np.array([0.8, -0.7, -0.6, 0, 0, 0, 0, 0, 0, 0])
BETA.flags.writeable = False
WAVES = 5

_TABLE_SIZE = 81
_LATENT_CAP = 0.999


@dataclass(frozen=True, eq=False)
class Population:
    """Every person's covariates and responses, as made by `population`.

    Attributes
    ----------
    x : ndarray of shape (size, 5, 10)
        Covariates by person, wave and column.
    y : ndarray of shape (size, 5)
        Responses, 0 or 1, by person and wave.
    """

    x: Array
    y: Array

    @spellchecked
    def sample(self, n: int, seed: Any = None) -> pd.DataFrame:
        """Draw persons with replacement, favouring those with many positive responses.

        Each draw picks person i with probability p_i, proportional to ``sum(y_i) + 1``.

        Parameters
        ----------
        n : int
            The number of draws.
        seed : optional
            Anything that `numpy.random.default_rng` takes.

        Returns
        -------
        DataFrame
            A row for each draw and wave: ``draw`` (1 to `n`, so a person drawn twice
            makes two groups), ``wave`` (1 to 5), ``weight`` (``1 / (n p_i)``), ``y``,
            and ``x1`` to ``x10``.
        """
        n = check_count("n", n, 1)
        size, waves, width = self.x.shape
        measure = self.y.sum(axis=1) + 1
        chance = measure / measure.sum()
        drawn = np.random.default_rng(seed).choice(size, n, p=chance)
        x = self.x[drawn].reshape(-1, width)
        return pd.DataFrame(
            {
                "draw": np.repeat(np.arange(1, n + 1), waves),
                "wave": np.tile(np.arange(1, waves + 1), n),
                "weight": np.repeat(1 / (n * chance[drawn]), waves),
                "y": self.y[drawn].ravel(),
                **{f"x{k + 1}": x[:, k] for k in range(width)},
            }
        )


@spellchecked
def population(
    size: int = 30_000, *, upper: float = 0.8, correlation: float = 0.4, seed: Any = None
) -> Population:
    """Generate the population of Dumitrescu, Qian and Rao's simulation study.

    Each person has five binary responses with means ``expit(x @ BETA)``. `BETA` is 0.8,
    -0.7, -0.6 and seven zeros, and there is no intercept.

    Parameters
    ----------
    size : int
        The number of persons.
    upper : float
        The covariates are independent and uniform between 0 and `upper` (below 5).
    correlation : float
        The correlation of any two of a person's binary responses, given the covariates.
        At least 0 and below 1.
    seed : optional
        Anything that `numpy.random.default_rng` takes.

    Returns
    -------
    Population

    Notes
    -----
    The responses are thresholded normal variables, as in Emrich and Piedmonte's method.
    Each pair's latent correlation is interpolated in a table over its two linear
    predictors, which is built once for each `upper` and `correlation`.

    The target is not always attainable. Two responses whose linear predictors differ by d
    cannot correlate by more than ``exp(-|d| / 2)``, the Frechet bound; such a pair gets a
    latent correlation of 0.999, which takes it practically to the bound. And where a
    person's latent matrix is not positive definite, its negative eigenvalues are set to
    zero and its diagonal is scaled back to one. Both leave the means exact. They are rare
    at the defaults, but pull the correlation below its target as `upper` or `correlation`
    grows.
    """
    size = check_count("size", size, 1)
    upper = check_number("upper", upper, 0, 5)
    correlation = check_number("correlation", correlation, 0, 1, closed=True)
    rng = np.random.default_rng(seed)

    x = rng.uniform(0, upper, (size, WAVES, BETA.size))
    eta = x @ BETA
    roots = _square_roots(_latent_matrices(eta, upper, correlation))
    latent = np.einsum("jki,ki->ij", roots, rng.standard_normal((WAVES, size)))
    return Population(x, (latent < ndtri(expit(eta))).astype(int))


def _latent_matrices(eta: Array, upper: float, correlation: float) -> Array:
    """Latent correlation matrices, with persons on the last axis for fast arithmetic."""
    low, high = upper * BETA[BETA < 0].sum(), upper * BETA[BETA > 0].sum()
    table = _latent_table(low, high, correlation)
    position = (eta.T - low) / (high - low) * (_TABLE_SIZE - 1)
    j, k = np.triu_indices(WAVES, 1)
    matrices = np.ones((WAVES, WAVES, len(eta)))
    matrices[j, k] = matrices[k, j] = map_coordinates(
        table, [position[j], position[k]], order=1, mode="nearest"
    )
    return matrices


@functools.lru_cache(maxsize=16)
def _latent_table(low: float, high: float, correlation: float) -> Array:
    """The latent correlation that gives `correlation`, on a grid of linear predictors."""
    mean = expit(np.linspace(low, high, _TABLE_SIZE))
    cut, spread = ndtri(mean), np.sqrt(mean * (1 - mean))
    target = correlation * np.outer(spread, spread)
    below, above = np.zeros_like(target), np.full_like(target, _LATENT_CAP)
    # Bisection needs no special case at the Frechet bound: it just runs up to the cap.
    for _ in range(20):
        middle = (below + above) / 2
        short = _binary_covariance(cut[:, None], cut, middle) < target
        below, above = np.where(short, middle, below), np.where(short, above, middle)
    return below


def _binary_covariance(h: Array, k: Array, rho: Array) -> Array:
    """Cov(U < h, V < k) for standard normal U and V with correlation `rho`.

    Its derivative in `rho` is the bivariate normal density at (h, k), which stays bounded
    when integrated over the angle arcsin(rho).
    """
    nodes, weights = np.polynomial.legendre.leggauss(16)
    angle = np.arcsin(rho)
    sine = np.sin(np.multiply.outer((nodes + 1) / 2, angle))
    density = np.exp((2 * h * k * sine - h**2 - k**2) / (2 * (1 - sine**2)))
    return angle * np.tensordot(weights, density, 1) / (4 * np.pi)


def _square_roots(matrices: Array) -> Array:
    """For each person's matrix R, an L with unit rows and L L' = R if R allows it."""
    # NumPy's Cholesky rejects the whole stack for one bad matrix; this marks it with NaN.
    roots = np.zeros_like(matrices)
    for j in range(WAVES):
        rest = matrices[j:, j] - (roots[j:, :j] * roots[j, :j]).sum(axis=1)
        roots[j:, j] = rest / np.sqrt(np.where(rest[0] > 0, rest[0], np.nan))

    failed = np.isnan(roots[-1, -1])
    values, vectors = np.linalg.eigh(matrices[..., failed].T)
    repaired = vectors * np.sqrt(values.clip(0))[:, None, :]
    repaired /= np.linalg.norm(repaired, axis=2, keepdims=True)
    roots[..., failed] = np.moveaxis(repaired, 0, -1)
    return roots
