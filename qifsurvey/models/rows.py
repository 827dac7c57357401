"""The layer of a model that holds the data, and gives it back in the user's order."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from statsmodels.base.model import Model

from qifsurvey._support import Array, listed
from qifsurvey.design.sample import Sample
from qifsurvey.exceptions import DataError
from qifsurvey.inference.scenarios import Scenario
from qifsurvey.panel.build import Dataset
from qifsurvey.panel.dtypes import is_polars
from qifsurvey.panel.keys import read_offset
from qifsurvey.panel.response import check_family
from qifsurvey.panel.source import Source, as_frame

M = TypeVar("M", bound="DataModel")
T = TypeVar("T")

_NO_SHIFT = {"offset": "offset=0 for none", "exposure": "exposure=1 for a rate"}


def unless_removed(part: T | None) -> T:
    """A part of a model or of results that `remove_data` sets to None."""
    if part is None:
        raise DataError(
            "This needs the survey's rows, which remove_data() took out. Call it before "
            "removing them, or fit the model again."
        )
    return part


class DataModel(Model):
    """Values by row cover the rows used, in the order of the data."""

    def _hold(
        self, dataset: Dataset, sample: Sample, labelled: bool, shifts: Mapping[str, Any]
    ) -> None:
        """`shifts` are the offset and exposure as given; only a column's name is kept."""
        self._dataset: Dataset | None = dataset
        self._design: Sample | None = sample
        self._formula, self._description = dataset.formula, dataset.description
        self._facts, self._labelled = sample.facts, labelled
        self._shifts = {
            role: value if isinstance(value, str) else None for role, value in shifts.items()
        }
        about, names = dataset.description, dataset.formula.names
        self.data = SimpleNamespace(
            xnames=names, param_names=names, cov_names=names, ynames=about.response
        )
        self.nobs, self.n_groups = about.n_rows, about.n_persons
        self.k_constant = int(about.intercept is not None)

    @property
    def endog(self) -> Array | None:
        """The response, as numbers."""
        return None if self._dataset is None else self._in_order(self._dataset.panel.y)

    @property
    def exog(self) -> Array | None:
        """The design matrix."""
        if self._dataset is None:
            return None
        return self._in_order(Scenario(self._dataset, {}).matrix().T)

    @property
    def groups(self) -> Array | None:
        """The person of each row."""
        if self._dataset is None:
            return None
        records = self._dataset.records
        return records.person_labels[self._in_order(records.persons)]

    @property
    def weights(self) -> Array | None:
        """The weight of each row."""
        if self._dataset is None:
            return None
        panel = self._dataset.panel
        return self._in_order(panel.row_weights(panel.weights))

    @property
    def _data(self) -> Dataset:
        return unless_removed(self._dataset)

    @property
    def _sample(self) -> Sample:
        return unless_removed(self._design)

    def _without_data(self: M) -> M:
        twin, two_persons = copy.copy(self), 2 * self._description.n_waves
        twin._dataset = twin._design = twin.design = None
        twin._formula = self._formula.without_data(self._data.records.variables, two_persons)
        return twin

    def _of_columns(self: M, keep: list[int]) -> M:
        twin, data = copy.copy(self), self._data
        at = data.description.intercept
        about = replace(data.description, intercept=keep.index(at) if at in keep else None)
        data = Dataset(data.panel.select(keep), data.formula.select(keep), about, data.records)
        twin._hold(data, self._sample, self._labelled, self._shifts)
        return twin

    def _in_order(self, values: Array) -> Array:
        return values[np.argsort(self._data.records.rows)]

    def _row_labels(self) -> pd.Index | None:
        records = self._data.records
        return records.index[np.sort(records.rows)] if self._labelled else None

    def _by_row(self, values: Array) -> Any:
        values = self._in_order(values)
        return pd.Series(values, self._row_labels()) if self._labelled else values

    def _by_column(self, values: Array) -> Any:
        return pd.Series(values, self.exog_names) if self._labelled else values

    def _design_rows(
        self, exog: Any, transform: bool, offset: Any, exposure: Any
    ) -> tuple[Array, Array | float, pd.Index | None]:
        """The design matrix, offset and labels of the rows to predict."""
        if exog is not None:
            x, index, source = self._new_rows(exog, transform)
            return x, self._shift(source, offset, exposure), index
        # Taken from the panel, since a function in the formula may have changed since.
        panel, index = self._data.panel, self._row_labels()
        x = self._in_order(panel.x.T) @ panel.r
        if offset is None and exposure is None:
            return x, 0.0 if panel.offset is None else self._in_order(panel.offset), index
        source = Source(None, pd.RangeIndex(len(x)) if index is None else index)
        return x, self._shift(source, offset, exposure), index

    def _shift(self, source: Source, offset: Any, exposure: Any) -> Array | float:
        """The offset of rows to predict, from the arguments or the model's own columns."""
        given = {"offset": offset, "exposure": exposure}
        if exposure is not None:
            check_family(self.family, exposure)
        for role, column in self._shifts.items():
            if given[role] is not None:
                continue
            if column not in source:
                other = f", or add the column {column!r}" if column and source.names else ""
                raise DataError(
                    f"The model has an {role}. Pass {role}= for these rows "
                    f"({_NO_SHIFT[role]}){other}."
                )
            given[role] = column
        shift = read_offset(source, **given, rows=np.ones(len(source), dtype=bool))
        return 0.0 if shift is None else shift

    def _new_rows(self, exog: Any, transform: bool) -> tuple[Array, pd.Index | None, Source]:
        if isinstance(exog, pd.Series):
            is_column = self._formula.variables == [exog.name]
            exog = exog.to_frame() if is_column else exog.to_frame().T
        if isinstance(exog, list) and exog and isinstance(exog[0], Mapping):
            exog = pd.DataFrame(exog)
        if not (isinstance(exog, Mapping | pd.DataFrame) or is_polars(exog)):
            x = self._as_matrix(exog)
            return x, None, Source(None, pd.RangeIndex(len(x)))
        source = Source(as_frame(exog))
        if transform and self._labelled:
            return self._formula.matrix(source), source.index, source
        by_name = set(self.exog_names) <= set(source.names)
        x = self._as_matrix(source.frame[self.exog_names] if by_name else source.frame)
        return x, source.index, source

    def _as_matrix(self, exog: Any) -> Array:
        names, x = self.exog_names, np.array(exog, dtype=float)
        x = x.reshape(-1, 1) if len(names) == 1 and x.ndim < 2 else np.atleast_2d(x)
        if x.ndim != 2 or x.shape[1] != len(names):
            raise DataError(
                f"exog has shape {x.shape}, but the design matrix has the {len(names)} columns "
                f"{listed(names)}. Pass those, or a frame with the model's variables."
            )
        return x
