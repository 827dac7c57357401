"""Replicate weights as multipliers on sampling units, made one batch at a time."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from qifsurvey._support import Array
from qifsurvey.design.sample import Units
from qifsurvey.design.survey import ClusterSample

_BATCH_VALUES = 2**20


class Replicates(ABC):
    """A variance is the sum of `coefficients` times the replicates' squared deviations.

    `stretch` times a deviation spreads as the estimate itself does. It is None for a
    jackknife, whose deviations are no draws from any distribution.
    """

    units: Units
    coefficients: Array
    kind: str
    stretch: float | None = None
    mse: bool = True

    def __len__(self) -> int:
        return len(self.coefficients)

    @abstractmethod
    def batches(self, most: int = 256) -> Iterator[Array]:
        """The multipliers, as (replicates, units) arrays."""

    def _ranges(self, most: int) -> Iterator[range]:
        step = max(min(most, _BATCH_VALUES // self.units.count), 1)
        return (range(i, min(i + step, len(self))) for i in range(0, len(self), step))

    def deviations(self, values: Array) -> Array:
        """How far each replicate moves the totals of (variables, persons) `values`."""
        totals = self.units.totals(values).T
        return np.vstack([(batch - 1) @ totals for batch in self.batches()])

    def combine(self, deviations: Array) -> Array:
        """The covariance. The other replicates stand in for failed ones, which are NaN."""
        good = ~np.isnan(deviations).any(axis=1)
        deviations, coefficients = deviations[good], self.coefficients[good]
        if not self.mse:
            deviations = deviations - deviations[coefficients > 0].mean(axis=0)
        if not good.all():
            coefficients = coefficients * self.coefficients.sum() / coefficients.sum()
        return (deviations.T * coefficients) @ deviations


class Bootstrap(Replicates):
    """Rao and Wu's bootstrap: draw all but one of a stratum's PSUs, with replacement."""

    kind = "bootstrap"

    def __init__(self, sample: ClusterSample, count: int, seed: int) -> None:
        self.sample, self.units, self.seed = sample, sample.units, seed
        self.coefficients = np.full(count, sample.inflation / count)
        self.stretch = float(np.sqrt(sample.inflation))

    def batches(self, most: int = 256) -> Iterator[Array]:
        n, width = self.sample.sizes, self.units.count
        draws = np.maximum(n - 1, 1)
        # A lonely PSU is kept or dropped by a coin, which gives its multiplier variance 1.
        options = np.maximum(n, 2)
        first, last = np.repeat(self.sample.starts, draws), np.repeat(n, draws)
        choices = np.repeat(options, draws)
        shrink = np.repeat(np.sqrt(self.sample.unsampled), n)
        per_draw = shrink * np.repeat(options / draws, n)
        rng = np.random.default_rng(self.seed)
        for batch in self._ranges(most):
            picks = (rng.random((len(batch), len(first))) * choices).astype(np.intp)
            cells = picks + first + width * np.arange(len(batch))[:, None]
            counts = np.bincount(cells[picks < last], minlength=len(batch) * width)
            yield 1 - shrink + per_draw * counts.reshape(len(batch), width)


class Jackknife(Replicates):
    """Leave out each PSU in turn, and weight up the rest of its stratum."""

    kind = "jackknife"

    def __init__(self, sample: ClusterSample) -> None:
        n = sample.sizes
        self.sample, self.units = sample, sample.units
        self.stratum = np.repeat(np.arange(len(n)), n)
        self.left_out = np.flatnonzero(sample.unsampled[self.stratum] > 0)
        factors = sample.inflation * sample.unsampled * np.maximum(n - 1, 1) / n
        self.coefficients = factors[self.stratum[self.left_out]]

    def batches(self, most: int = 256) -> Iterator[Array]:
        n = self.sample.sizes[self.stratum]
        for batch in self._ranges(most):
            out = self.left_out[batch]
            same = self.stratum[out, None] == self.stratum
            multipliers = np.where(same, n / np.maximum(n - 1, 1), 1.0)
            multipliers[np.arange(len(out)), out] = 0
            yield multipliers

    def deviations(self, values: Array) -> Array:
        # In closed form: the general product is quadratic in the number of PSUs.
        totals = self.units.totals(values).T
        strata = np.add.reduceat(totals, self.sample.starts)[self.stratum]
        others = np.maximum(self.sample.sizes[self.stratum, None] - 1, 1)
        return ((strata - totals) / others - totals)[self.left_out]


class Stretched(Replicates):
    """Undo the damping of Fay's or mean-bootstrap weights."""

    def __init__(self, damped: Replicates) -> None:
        self.damped, self.units, self.kind = damped, damped.units, damped.kind
        self.coefficients = np.full(len(damped), 1 / len(damped))

    def batches(self, most: int = 256) -> Iterator[Array]:
        for batch in self.damped.batches(most):
            yield np.maximum(1 + self.damped.stretch * (batch - 1), 0)
