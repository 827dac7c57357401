"""Stratified cluster designs, and variance by linearisation."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from qifsurvey._support import (
    Array,
    check_choice,
    check_flag,
    check_number,
    listed,
    shown,
    spellchecked,
)
from qifsurvey.design.sample import DesignFacts, Sample, Units, check_df
from qifsurvey.exceptions import DataError
from qifsurvey.panel.build import Roster
from qifsurvey.panel.dtypes import as_numbers
from qifsurvey.panel.keys import Key, one_row_each, read_key

_LONELY_RULES = ("raise", "adjust", "average", "certainty", "remove")


class SurveyDesign:
    """The strata and primary sampling units (PSUs) of a survey.

    `strata`, `psu` and `fpc` each take a column name, a Series, an array or a list.

    Parameters
    ----------
    strata : str or array_like, optional
        The stratum of each row. By default there is one stratum.
    psu : str or array_like, optional
        The PSU of each row. Codes may repeat across strata. By default each person
        is a PSU.
    fpc : str, array_like or float, optional
        The number of PSUs in the stratum's population or, if no value exceeds 1,
        the sampling fraction.
    lonely_psu : {"raise", "adjust", "average", "certainty", "remove"}
        The rule for a stratum with one PSU, as in R's ``survey``. "adjust" centres
        it at the grand mean, "average" gives it the mean variance of the other
        strata, and the last two give it none.
    superpopulation : bool
        Add the variance of the model that generated the population. It needs
        weights that are true inverse probabilities.
    df : float, optional
        Degrees of freedom for t and F tests. The default is PSUs minus strata,
        counting those with a row in the analysis.

    Examples
    --------
    >>> SurveyDesign(strata="stratum", psu="psu")
    SurveyDesign(strata='stratum', psu='psu')
    """

    @spellchecked
    def __init__(
        self,
        strata: Any = None,
        psu: Any = None,
        fpc: Any = None,
        lonely_psu: str = "raise",
        superpopulation: bool = False,
        df: float | None = None,
    ) -> None:
        self.strata, self.psu, self.fpc = strata, psu, fpc
        self.lonely_psu = check_choice("lonely_psu", lonely_psu, _LONELY_RULES)
        self.superpopulation = check_flag("superpopulation", superpopulation)
        self.df = df if df is None else check_number("df", df, 0)

    def __repr__(self) -> str:
        parts = [
            f"{name}={shown(value) if np.isscalar(value) else '<values>'}"
            for name, value in vars(self).items()
            if value is not None and value is not False and (name, str(value)) != _DEFAULT_RULE
        ]
        return f"SurveyDesign({', '.join(parts)})"


_DEFAULT_RULE = ("lonely_psu", "raise")


@dataclass(frozen=True)
class ClusterSample(Sample):
    """PSUs are numbered stratum by stratum. Strata with nobody in use are left out."""

    units: Units
    facts: DesignFacts
    sizes: Array  # PSUs in each stratum
    unsampled: Array  # 1 - f of each stratum, and 0 for one that adds no variance
    inflation: float  # for lonely_psu="average"
    model_weights: Array | None

    @property
    def starts(self) -> Array:
        return np.cumsum(self.sizes) - self.sizes

    def variance(self, values: Array) -> Array:
        totals, n = self.units.totals(values), self.sizes
        # Influence values sum to zero, so an uncentred lonely PSU is at the grand mean.
        means = np.add.reduceat(totals, self.starts, axis=1) / n * (n > 1)
        root = np.repeat(np.sqrt(self.inflation * self.unsampled * n / np.maximum(n - 1, 1)), n)
        for line, mean in zip(totals, means, strict=True):
            line[:] = (line - np.repeat(mean, n)) * root
        return totals @ totals.T + self.model_variance(values)

    def model_variance(self, values: Array) -> Array | float:
        return 0.0 if self.model_weights is None else (values / self.model_weights) @ values.T

    def folds(self, count: int, rng: np.random.Generator) -> Iterator[Array]:
        # Dealing shuffled PSUs in turn spreads every stratum over the folds.
        stratum = np.repeat(np.arange(len(self.sizes)), self.sizes)
        filled = np.unique(self.units.of_person)
        dealt = filled[np.lexsort((rng.random(len(filled)), stratum[filled]))]
        fold = np.zeros(self.units.count, dtype=int)
        fold[dealt] = np.arange(len(dealt)) % count
        return (fold[self.units.of_person] == k for k in range(min(count, len(dealt))))


def bind_survey(design: SurveyDesign, roster: Roster) -> ClusterSample:
    persons = roster.persons
    row_of = one_row_each(persons.codes, len(persons.labels))
    strata = Key("strata", np.zeros(len(persons.codes), dtype=np.int8), np.array(["all"]))
    if design.strata is not None:
        strata = _person_level(roster, row_of, design.strata, "strata")
    psu = persons if design.psu is None else _person_level(roster, row_of, design.psu, "psu")
    nested = strata.codes[row_of].astype(np.int64) * len(psu.labels) + psu.codes[row_of]
    cells, unit = np.unique(nested, return_inverse=True)
    stratum, unit = cells // len(psu.labels), unit[persons.codes[roster.members]]
    sizes = np.bincount(stratum)
    unsampled = 1 - _sampling_fractions(design.fpc, roster, strata, sizes)

    present = np.bincount(stratum[unit], minlength=len(sizes)) > 0
    renumbered = np.cumsum(present[stratum]) - 1
    sizes, unsampled = sizes[present], unsampled[present]
    lonely = (sizes == 1) & (unsampled > 0)
    if lonely.any() and design.lonely_psu == "raise":
        raise DataError(
            f"Stratum {listed(strata.labels[present][lonely])} of {strata.name} has only "
            "one PSU, so its variance cannot be estimated. Merge it with a like stratum, "
            "or set lonely_psu ('adjust' is the cautious rule). If you filtered the data, "
            "pass all rows and use subset= instead."
        )
    if design.lonely_psu != "adjust":
        unsampled[lonely] = 0
    n_psu, n_strata = int(np.count_nonzero(np.bincount(unit))), len(sizes)
    cause = f"the rows used lie in {n_psu} PSUs of {n_strata} strata"
    df = check_df(design.df, n_psu - n_strata, n_psu, cause)
    if not unsampled.any() and not design.superpopulation:
        raise DataError(
            "No stratum adds sampling variance: each is a census by fpc, or has one PSU. "
            "Check fpc; to generalise beyond a census, set superpopulation=True."
        )
    notes = []
    if lonely.any():
        notes.append(
            f"Strata with one PSU: {lonely.sum()}, treated by the rule {design.lonely_psu!r}."
        )
    if design.superpopulation:
        notes.append("Variances include the superpopulation term.")
    elif design.fpc is not None:
        notes.append("With an fpc, inference is for the finite population alone.")
    if design.fpc is not None and design.psu is not None:
        notes.append(
            "The fpc takes each sampled PSU as observed in full. If persons were sampled "
            "within PSUs, standard errors are safer without it."
        )
    return ClusterSample(
        Units(renumbered[unit], int(sizes.sum())),
        DesignFacts(df, n_strata, n_psu, notes, []),
        sizes,
        unsampled,
        n_strata / max((~lonely).sum(), 1) if design.lonely_psu == "average" else 1.0,
        _true_weights(roster, unsampled) if design.superpopulation else None,
    )


def _person_level(roster: Roster, row_of: Array, value: Any, role: str) -> Key:
    key, persons = read_key(roster.source, value, role), roster.persons
    moved = key.codes != key.codes[row_of][persons.codes]
    if moved.any():
        row = moved.argmax()
        raise DataError(
            f"Person {persons.of_row(row)} is in two {'PSUs' if role == 'psu' else role}: "
            f"{key.name} is {key.of_row(row)} and {key.of_row(row_of[persons.codes[row]])}. "
            "Use the one in which the person was sampled, and check that ids are unique "
            "across the whole survey."
        )
    return key


def _sampling_fractions(fpc: Any, roster: Roster, strata: Key, sizes: Array) -> Array:
    if fpc is None:
        return np.zeros(len(sizes))
    source = roster.source
    if isinstance(fpc, int | float | np.number):
        fpc = np.full(len(source), fpc)
    column = source.per_row(fpc, "fpc")
    values = as_numbers(column, column.name)
    given = values[one_row_each(strata.codes, len(sizes))]
    for bad, fault in [
        (~(values >= 0), "is missing or negative"),
        (~np.isclose(values, given[strata.codes], rtol=1e-7, atol=0), "varies"),
        ((values.max() > 1) & (given < sizes)[strata.codes], "is below the PSUs sampled"),
    ]:
        if bad.any():
            raise DataError(
                f"{column.name} {fault} in stratum {strata.of_row(bad.argmax())}: "
                f"{values[bad][0]:g}. Give each stratum one value: its number of PSUs in "
                "the population or, for every stratum alike, its sampling fraction."
            )
    return sizes / given if values.max() > 1 else given


def _true_weights(roster: Roster, unsampled: Array) -> Array:
    if roster.varying:
        raise DataError(
            f"superpopulation=True needs one weight for each person, but {roster.varying}. "
            "Use a longitudinal weight."
        )
    weights = roster.weights[roster.members]
    if weights.min() < 1 - 1e-6 or (weights.max() < 1 + 1e-6 and unsampled.any()):
        raise DataError(
            "superpopulation=True needs weights that are inverse probabilities, but these "
            f"look normalised: they run from {weights.min():g} to {weights.max():g}. Pass "
            "the weights that sum to the size of the population."
        )
    return weights
