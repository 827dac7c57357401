"""Notice factors whose value in a row depends on other rows."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Iterable

import numpy as np
import pandas as pd

from qifsurvey._support import Array
from qifsurvey.exceptions import DataError
from qifsurvey.panel.expression import STANDARD_NAMES, Value
from qifsurvey.panel.keys import Key
from qifsurvey.panel.source import Source
from qifsurvey.panel.specification import Specification

_PERSONS_TRIED = 40
_ORDERED = {"shift", "diff", "pct_change", "rolling", "expanding", "ewm", "ffill", "bfill"}
_ORDERED |= {"cumsum", "cumprod", "cummax", "cummin", "cumcount"}


def mark_pooled(
    spec: Specification, values: Iterable[Value], persons: Key, used: Array
) -> None:
    """Set `pooled` on the response and factors that change when other persons are left out."""
    pairs = zip([spec.response, *spec.factors.values()], values, strict=True)
    doubtful = [(e, value) for e, value in pairs if e.calls - {"I", "C", "Q"}]
    if not doubtful:
        return
    present = pd.unique(persons.codes[used])
    tried = present[:: max(len(present) // _PERSONS_TRIED, 2)]
    rows = np.flatnonzero(np.isin(persons.codes, tried))
    source = Source(None, spec.source.index[rows])
    few = {
        n: v.iloc[rows] if hasattr(v, "iloc") else v[rows] for n, v in spec.variables.items()
    }
    scope = ChainMap(few, spec.constants, STANDARD_NAMES)
    for expression, whole in doubtful:
        try:
            part = expression.evaluate(scope, source, used[rows])
            expression.pooled = not _is_same(whole, part, rows, used[rows])
        except DataError:
            expression.pooled = True


def _is_same(whole: Value, part: Value, rows: Array, used: Array) -> bool:
    before = np.asarray(whole.data.take(rows, axis=0))[used]
    after = np.asarray(part.data)[used]
    if before.shape != after.shape or part.missing[used].any():
        return False
    if before.dtype.kind == after.dtype.kind == "f":
        return np.allclose(before, after, rtol=1e-9, atol=1e-12 * np.abs(before).max())
    return bool((before == after).all())


def lag_cautions(spec: Specification, rows: Array, starts: Array) -> list[str]:
    """`rows` are in order of person and wave, and each person's begin at `starts`."""
    lags = [e for e in [spec.response, *spec.factors.values()] if e.calls & _ORDERED]
    if not lags:
        return []
    backwards = np.diff(rows) < 0
    backwards[starts[1:] - 1] = False
    return [
        f"{lag.name} runs on from one person's rows to the next person's. Group it by person, "
        "as in x.groupby(person).shift()."
        if lag.pooled
        else f"{lag.name} follows the order of the rows, which is not that of the waves. Sort "
        "the data by person and wave."
        for lag in lags
        if lag.pooled or backwards.any()
    ]
