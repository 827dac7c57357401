"""A design bound to the persons of one analysis."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from qifsurvey._support import Array
from qifsurvey.exceptions import DataError


@dataclass(frozen=True)
class DesignFacts:
    """What a summary says of the design."""

    df: float
    n_strata: int | None
    n_psu: int | None
    notes: list[str]
    cautions: list[str]


@dataclass(frozen=True)
class Units:
    """The sampling unit of each person. Some units may have no person."""

    of_person: Array
    count: int

    def totals(self, values: Array) -> Array:
        """Sum a (variables, persons) array into (variables, units)."""
        out = np.empty((len(values), self.count))
        for target, line in zip(out, values, strict=True):
            target[:] = np.bincount(self.of_person, line, self.count)
        return out

    def add_to(self, totals: Array, persons: slice, values: Array) -> None:
        """Add wide (persons, variables) `values` into (units, variables) `totals`."""
        found, position = np.unique(self.of_person[persons], return_inverse=True)
        n = len(position)
        totals[found] += sparse.csr_array((np.ones(n), (position, np.arange(n)))) @ values


class Sample(ABC):
    """What estimation needs of a design."""

    units: Units
    facts: DesignFacts

    @property
    def clusters(self) -> Units:
        """The PSUs, as far as the design reveals them."""
        return self.units

    @abstractmethod
    def variance(self, values: Array) -> Array:
        """The covariance of the totals of (variables, persons) `values`."""

    def model_variance(self, values: Array) -> Array | float:
        """The part of `variance` that replicate weights do not carry."""
        return 0.0

    @abstractmethod
    def folds(self, count: int, rng: np.random.Generator) -> Iterator[Array]:
        """Masks of the persons held out in each round of cross-validation."""


def check_df(given: float | None, counted: int, n_psu: int, cause: str) -> float:
    """The df to use. None that is `given` can help a lone PSU, whose variance is zero."""
    df = given or counted
    if df <= 0 or n_psu < 2:
        raise DataError(
            f"No design degrees of freedom are left: {cause}. Widen the domain, merge "
            "strata, or check that the design's columns are the right ones."
        )
    return df
