"""Read replicate weights one column at a time, into multipliers per person."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from qifsurvey._support import Array, nearest, shown
from qifsurvey.exceptions import DataError
from qifsurvey.panel.build import Roster
from qifsurvey.panel.dtypes import is_polars, plain
from qifsurvey.panel.keys import check_weights, one_row_each
from qifsurvey.panel.source import Source


def read_multipliers(given: Any, roster: Roster, combined: bool, scaled: bool) -> Array:
    """Each replicate's weight over the sampling weight, as (replicates, persons).

    A replicate equal to the sampling weight does harm only by changing the count
    behind the default scale, so it passes when the user gave the scale (`scaled`).
    """
    table, names, position = _locate(given, roster)
    if len(names) < 2 or len(set(names)) < len(names):
        raise DataError("replicate_weights needs two or more columns, each given once.")
    # The checks look at the whole sample: in a domain, one replicate may be anything.
    rows = np.flatnonzero(roster.weights > 0)
    person = roster.persons.codes[rows]
    if not roster.varying:
        sampled = rows[one_row_each(person, len(roster.persons.labels))]
        if position is None:
            in_use = rows[np.isin(person, roster.persons.codes[roster.members])]
            twin = sampled[roster.persons.codes[in_use]]
            same = roster.weights[in_use] == roster.weights[twin]
            in_use, twin = in_use[same], twin[same]
        rows = np.unique(sampled)
    elif position is not None and combined:
        raise DataError(
            f"{roster.varying}, so full replicate weights must be given for each row too."
        )
    weights = roster.weights[rows]
    out, mean = np.empty((len(names), len(roster.members))), np.zeros(len(rows))
    everyone, members = (r if position is None else position[r] for r in (rows, roster.members))
    for line, (name, values) in zip(out, _columns(table, names), strict=True):
        if position is None and not roster.varying:
            _check_constant(name, values, in_use, twin, roster)
        whole = values[everyone]
        if not scaled and np.allclose(whole, weights if combined else 1, rtol=1e-6, atol=0):
            raise DataError(
                f"{name} equals the sampling weight, so it is no replicate. Leave it out. "
                "If the agency does count it among the replicates, pass scale= as well."
            )
        mean += whole / len(names)
        line[:] = values[members] / (roster.weights[roster.members] if combined else 1)
    _check_form(mean, weights, combined)
    return out


def _locate(given: Any, roster: Roster) -> tuple[Source, list[Any], Array | None]:
    """A table, its replicate columns and, if it is by person, its line for each row."""
    source = roster.source
    if isinstance(given, str):
        like = [name for name in source.names if str(name).startswith(given)]
        hint = f" Try [c for c in data if c.startswith({given!r})]." if like else ""
        raise DataError(
            f"replicate_weights must be a list of column names, not {given!r}."
            + (hint or nearest(given, source.names))
        )
    if not hasattr(given, "columns"):
        if np.ndim(given) == 1 and all(isinstance(name, str) for name in given):
            return source, list(given), None
        if np.ndim(given) != 2:
            raise DataError("replicate_weights must be column names, a frame or a 2-D array.")
        given = pd.DataFrame(np.asarray(given), copy=False)
    elif not is_polars(given):
        if given.index.equals(source.index) and given.index.is_unique:
            return Source(given), list(given.columns), None
        if given.index.is_unique and given.index.nlevels == 1 and len(given) != len(source):
            ids = pd.Index(plain(given.index.to_series()))
            lines = ids.get_indexer(roster.persons.labels)[roster.persons.codes]
            absent = (lines < 0) & (roster.weights > 0)
            if not absent.any():
                return Source(given), list(given.columns), lines
            if len(given) < len(source):
                raise DataError(
                    "replicate_weights has no row for person "
                    f"{roster.persons.of_row(absent.argmax())}. Index the frame by the ids "
                    f"in {roster.persons.name}, or give it the rows of the data."
                )
        return Source(source.aligned(given, "replicate_weights")), list(given.columns), None
    if len(given) != len(source):
        raise DataError(
            f"replicate_weights has {len(given):,} rows and the data {len(source):,}. Give "
            "a row for each row of the data, or a pandas frame indexed by person."
        )
    return Source(given), list(given.columns), None


def _columns(table: Source, names: list[Any]) -> Iterator[tuple[str, Array]]:
    for name in names:
        label = f"The replicate weight {shown(name)}"
        column = plain(table.column(name, "replicate_weights")).rename(label)
        yield label, check_weights(table, column)


def _check_constant(name: str, values: Array, rows: Array, twin: Array, roster: Roster) -> None:
    differs = values[rows] != values[twin]
    if differs.any():
        raise DataError(
            f"{name} varies within person {roster.persons.of_row(rows[differs.argmax()])}, "
            "whose sampling weight does not. Use the replicates that belong to that weight."
        )


def _check_form(mean: Array, weights: Array, combined: bool) -> None:
    """Over the replicates, full weights average to the weight and multipliers to 1."""
    from_weights, from_one = np.abs(mean / weights - 1).mean(), np.abs(mean - 1).mean()
    own, other = (from_weights, from_one) if combined else (from_one, from_weights)
    ratio = mean.sum() / weights.sum() if combined else mean.mean()
    if (other < own / 2 and other < 0.5) or not 0.75 < ratio < 1.33:
        cure = (
            "If they are multipliers, pass combined_weights=False; if not, pass the "
            "sampling weight that they belong to, on the same scale"
            if combined
            else "They look like full weights: leave combined_weights=True"
        )
        raise DataError(
            f"The replicate weights (mean {mean.mean():.4g}) do not match the sampling "
            f"weights (mean {weights.mean():.4g}). {cure}."
        )
