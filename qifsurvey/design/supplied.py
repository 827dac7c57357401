"""Designs given by an agency's replicate weights."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from qifsurvey._support import Array, check_choice, check_flag, check_number, spellchecked
from qifsurvey.design.replicates import Replicates
from qifsurvey.design.sample import DesignFacts, Sample, Units, check_df
from qifsurvey.exceptions import DataError
from qifsurvey.panel.build import Roster
from qifsurvey.panel.replicate_weights import read_multipliers

_KINDS = ("bootstrap", "brr", "fay", "jk1", "jkn", "sdr", "other")


class ReplicateDesign:
    """A survey's design, given as replicate weights.

    A variance is ``scale * sum(rscales * deviations**2)`` over the R replicates.

    Parameters
    ----------
    replicate_weights : list of str, DataFrame or 2-D array
        One column per replicate. A frame or array has a row for each row of the
        data, or the frame is indexed by the values of `groups`.
    kind : {"bootstrap", "brr", "fay", "jk1", "jkn", "sdr", "other"}
        Sets the default `scale`, as in R's ``svrepdesign``: 1 / (R - 1), 1 / R,
        1 / (R (1 - fay)**2), (R - 1) / R, 1, 4 / R and 1. "jkn" and "other" need
        `scale` or `rscales`.
    fay : float, optional
        Fay's coefficient, for ``kind="fay"``: the smaller of the two multipliers.
    scale : float, optional
        Replaces the kind's scale.
    rscales : float or array_like, optional
        A factor for each replicate. For "jkn" it is (n - 1) / n, where the
        replicate's stratum has n PSUs.
    mse : bool
        Take deviations from the full-sample estimate, not the replicates' mean.
    df : float, optional
        Degrees of freedom for t and F tests. The default is the rank of the
        replicate weights minus 1. Pass the agency's figure when it gives one.
    bootstrap_average : float, optional
        For mean-bootstrap weights, the number of draws averaged in each.
    combined_weights : bool
        True for full weights, False for multipliers of the sampling weight.

    Examples
    --------
    >>> ReplicateDesign([f"rw{i}" for i in range(1, 81)], kind="fay", fay=0.5)
    ReplicateDesign(<replicate weights>, kind='fay')
    """

    @spellchecked
    def __init__(
        self,
        replicate_weights: Any,
        kind: str = "bootstrap",
        fay: float | None = None,
        scale: float | None = None,
        rscales: Any = None,
        mse: bool = True,
        df: float | None = None,
        *,
        bootstrap_average: float | None = None,
        combined_weights: bool = True,
    ) -> None:
        self.replicate_weights = replicate_weights
        self.kind = check_choice("kind", kind, _KINDS)
        if (kind == "fay") != (fay is not None):
            raise ValueError("kind='fay' and fay= go together, as in kind='fay', fay=0.5.")
        if kind in ("jkn", "other") and scale is None and rscales is None:
            raise ValueError(
                f"kind={kind!r} has no standard scale. Pass scale= or rscales= as the "
                "survey's documentation gives them."
            )
        if bootstrap_average is not None:
            check_number("bootstrap_average", bootstrap_average, 1, closed=True)
            if kind != "bootstrap" or scale is not None:
                raise ValueError("bootstrap_average needs kind='bootstrap', and no scale=.")
        self.fay = fay if fay is None else check_number("fay", fay, 0, 1, closed=True)
        self.scale = scale if scale is None else check_number("scale", scale, 0)
        self.df = df if df is None else check_number("df", df, 0)
        self.rscales, self.mse = rscales, check_flag("mse", mse)
        self.bootstrap_average = bootstrap_average
        self.combined_weights = check_flag("combined_weights", combined_weights)

    def __repr__(self) -> str:
        return f"ReplicateDesign(<replicate weights>, kind={self.kind!r})"


class SuppliedReplicates(Replicates, Sample):
    """An agency's replicates for the persons in use. Each person is a unit."""

    def __init__(self, design: ReplicateDesign, roster: Roster) -> None:
        self.multipliers = read_multipliers(
            design.replicate_weights,
            roster,
            design.combined_weights,
            design.scale is not None or _is_whole_sdr(design),
        )
        count, n = self.multipliers.shape
        self.units, self.kind, self.mse = Units(np.arange(n), n), design.kind, design.mse
        self.coefficients = _coefficients(design, count)
        # Every proper scheme gives a person's multiplier a variance of 1, less any fpc.
        squares = np.array([np.mean((line - 1) ** 2) for line in self.multipliers])
        spread = float(self.coefficients @ squares)
        if self.kind == "bootstrap":
            self.stretch = float(np.sqrt(self.coefficients.mean() * (count - 1)))
        elif self.kind in ("brr", "fay", "sdr"):
            self.stretch = float(np.sqrt(self.coefficients.sum()))
        cautions = []
        if not 0.7 < spread < 1.45:
            cautions.append(
                f"The replicate weights do not look like kind={design.kind!r} with this "
                f"scale: standard errors will be about {np.sqrt(spread):.2g} times those of "
                "a standard scheme. Unless a large sampling fraction explains that, check "
                "kind, fay, scale, rscales and bootstrap_average."
            )
        rank = self._rank()
        df = check_df(design.df, rank - 1, rank, "the replicates weight all rows used alike")
        self.facts = DesignFacts(df, None, None, [], cautions)

    def _rank(self) -> int:
        values = np.linalg.eigvalsh(self.multipliers @ self.multipliers.T)
        return int((values > 1e-10 * values[-1]).sum())

    @cached_property
    def clusters(self) -> Units:
        # The persons of a PSU are weighted down by the same replicates, calibrated or not.
        marks = np.random.default_rng(0).integers(1, 2**63, len(self), dtype=np.uint64)
        pattern = np.zeros(self.units.count, dtype=np.uint64)
        for replicate, mark in enumerate(marks):
            pattern += mark * self._held_out(replicate)
        never = pattern == 0  # as in a census stratum, which is no cluster
        pattern[never] = np.arange(never.sum())
        found, cluster = np.unique(pattern, return_inverse=True)
        return Units(cluster, len(found))

    def batches(self, most: int = 256) -> Iterator[Array]:
        return (self.multipliers[r.start : r.stop] for r in self._ranges(most))

    def variance(self, values: Array) -> Array:
        return self.combine(self.deviations(values))

    def folds(self, count: int, rng: np.random.Generator) -> Iterator[Array]:
        # A replicate weights down whole PSUs, so those are what it holds out.
        order = rng.permutation(len(self))
        if self.kind in ("jk1", "jkn"):
            parts = np.array_split(order, min(count, len(self)))
        else:
            parts = list(order[:, None])
        masks = (np.any([self._held_out(i) for i in part], axis=0) for part in parts)
        return itertools.islice((m for m in masks if m.any() and not m.all()), count)

    def _held_out(self, replicate: int) -> Array:
        line = self.multipliers[replicate]
        low = 0.0 if self.kind in ("jk1", "jkn") else min(line.min(), 1.0)
        return line < (1 + low) / 2


def _is_whole_sdr(design: ReplicateDesign) -> bool:
    """A Hadamard matrix's constant column makes one such replicate the full sample."""
    given = design.replicate_weights
    return design.kind == "sdr" and len(np.shape(given)) > 0 and np.shape(given)[-1] % 4 == 0


def _coefficients(design: ReplicateDesign, count: int) -> Array:
    standard = {
        "bootstrap": (design.bootstrap_average or 1) / (count - 1),
        "brr": 1 / count,
        "fay": 1 / (count * (1 - (design.fay or 0)) ** 2),
        "jk1": (count - 1) / count,
        "sdr": 4 / count,
    }
    rscales = np.asarray(1.0 if design.rscales is None else design.rscales, dtype=float)
    if rscales.shape not in ((), (count,)) or not 0 <= rscales.min() <= rscales.max() < np.inf:
        raise DataError(
            f"rscales must be one non-negative number, or one for each of the {count} "
            f"replicates; it has shape {rscales.shape} and minimum {rscales.min():g}."
        )
    if not rscales.any():
        raise DataError("rscales is zero for every replicate. Check its values.")
    return (design.scale or standard.get(design.kind, 1.0)) * rscales * np.ones(count)
