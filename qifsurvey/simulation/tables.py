"""The study's three tables, with Monte Carlo errors, beside the paper's."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from qifsurvey._support import Array
from qifsurvey.simulation import published
from qifsurvey.simulation.population import BETA

COLUMNS = [f"x{k + 1}" for k in range(len(BETA))]
TRUE = COLUMNS[: np.count_nonzero(BETA)]
BOOTSTRAPS = ("linear", "one-step")

_KEYS = ["n", "structure", "method"]
_PARTS = ["value", "error", "paper"]
_RESAMPLES = 200


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """The outcome of `run_study`.

    In each table a measure has three columns: our ``value``, its Monte Carlo standard
    ``error``, and the figure in the ``paper``, which is NaN if there is none.

    Attributes
    ----------
    estimates : DataFrame
        A row for each sample, size, structure and method: whether it converged, the
        coefficients, and for ``PQIF default`` the bootstrap standard errors.
    upper, correlation : float
        The upper limit of the covariates, and the correlation of the responses.
    """

    estimates: pd.DataFrame
    upper: float
    correlation: float

    @property
    def selection(self) -> pd.DataFrame:
        """Table 1: the percent of correct, over- and under-selections, and the MSE."""
        beta = self.estimates[COLUMNS]
        under, extra = (beta[TRUE] == 0).any(axis=1), (beta != 0).sum(axis=1) > len(TRUE)
        measures = {
            "correct": 100.0 * (~under & ~extra),
            "over": 100.0 * (~under & extra),
            "under": 100.0 * under,
            "MSE": ((beta - BETA) ** 2).sum(axis=1),
        }
        return self._means(pd.DataFrame(measures), slice(4))

    @property
    def bias(self) -> pd.DataFrame:
        """Table 2: the absolute bias of each true coefficient, in percent of it."""
        return self._means(100 * (self.estimates[TRUE] / BETA[: len(TRUE)] - 1), slice(4, None))

    @property
    def spread(self) -> pd.DataFrame:
        """Table 3: the spread of ``PQIF default``, and its bootstrap standard errors.

        ``SD`` is the estimates' median absolute deviation over 0.6745. ``linear`` and
        ``one-step`` are median standard errors, over the samples that kept the column,
        and each ``mad`` is their spread, measured as ``SD`` is.
        """
        chosen, lines = self.estimates[self.estimates["method"] == "PQIF default"], {}
        for (n, structure), cell in chosen.groupby(_KEYS[:2], sort=False):
            for name in TRUE:
                sd, *errors = published.SPREADS.get((n, structure, name), [np.nan] * 3)
                line = [*_resampled(_spread, cell[name]), sd]
                for kind in BOOTSTRAPS:
                    paper = errors if kind == "one-step" else [np.nan] * 2
                    for statistic, figure in zip([_median, _spread], paper, strict=True):
                        line += [*_resampled(statistic, cell[f"{kind} {name}"]), figure]
                lines[n, structure, name] = line
        measures = ["SD", *(kind + end for kind in BOOTSTRAPS for end in ("", " mad"))]
        return pd.DataFrame(
            list(lines.values()),
            pd.MultiIndex.from_tuples(lines, names=[*_KEYS[:2], "column"]),
            pd.MultiIndex.from_product([measures, _PARTS]),
        )

    def __repr__(self) -> str:
        converged = self.estimates["converged"]
        return "\n\n".join(
            [
                f"Covariates on U(0, {self.upper:g}), correlation {self.correlation:g}, "
                f"{self.estimates['sample'].nunique()} samples; {(~converged).sum()} of "
                f"{len(converged):,} fits did not converge.\n"
                "Each cell: our figure (its Monte Carlo error) [the paper's figure]",
                "Table 1. Selection (%) and mean squared error\n" + _text(self.selection, 1),
                "Table 2. Absolute relative bias (%)\n" + _text(self.bias, 1),
                "Table 3. Spread of PQIF default, and its median bootstrap standard errors\n"
                + _text(self.spread, 3),
            ]
        )

    def _means(self, measures: pd.DataFrame, printed: slice) -> pd.DataFrame:
        cells = measures.groupby([self.estimates[key] for key in _KEYS], sort=False)
        means, missing = cells.mean().abs(), (np.nan,) * 7
        paper = [
            published.ESTIMATES.get((n, structure, method.split()[0]), missing)[printed]
            for n, structure, method in means.index
        ]
        values = np.stack([means, cells.sem(), paper], axis=-1).reshape(len(means), -1)
        return pd.DataFrame(values, means.index, pd.MultiIndex.from_product([measures, _PARTS]))


def _median(values: Array) -> Any:
    return np.median(values, axis=-1)


def _spread(values: Array) -> Any:
    return _median(np.abs(values - _median(values)[..., None])) / 0.6745


def _resampled(statistic: Callable[[Array], Any], column: pd.Series) -> tuple[float, float]:
    """A statistic of the samples, and its standard error by resampling them."""
    values = column.dropna().to_numpy()
    if not len(values):
        return np.nan, np.nan
    draws = np.random.default_rng(0).choice(values, (_RESAMPLES, len(values)))
    return statistic(values), statistic(draws).std(ddof=1)


def _text(table: pd.DataFrame, digits: int) -> str:
    def cells(measure: str) -> list[str]:
        places = 3 if measure == "MSE" else digits
        return [
            f"{value:.{places}f} ({error:.{places}f})"
            + ("" if np.isnan(paper) else f" [{paper:.{places}f}]")
            for value, error, paper in table[measure].to_numpy()
        ]

    frame = pd.DataFrame({name: cells(name) for name in table.columns.unique(0)}, table.index)
    text = frame.rename_axis([None] * 3).to_string()
    return "\n".join(line.rstrip() for line in text.splitlines())
