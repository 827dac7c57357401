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
from qifsurvey.panel.source import Source, as_frame

M = TypeVar("M", bound="DataModel")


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
        return self._dataset and self._in_order(self._dataset.panel.y)  # type: ignore[return-value]

    @property
    def exog(self) -> Array | None:
        """The design matrix."""
        return self._dataset and self._in_order(Scenario(self._dataset, {}).matrix().T)  # type: ignore[return-value]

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

    def _require_data(self) -> None:
        if self._dataset is None:
            raise DataError(
                "This needs the survey's rows, which remove_data() took out. Call it before "
                "removing them, or fit the model again."
            )

    @property
    def _data(self) -> Dataset:
        self._require_data()
        assert self._dataset is not None
        return self._dataset

    @property
    def _sample(self) -> Sample:
        self._require_data()
        assert self._design is not None
        return self._design

    def _without_data(self: M) -> M:
        twin = copy.copy(self)
        twin._dataset = twin._design = twin.design = None
        twin._formula = self._formula.without_data()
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
        given = {"offset": offset, "exposure": exposure}
        if exog is None:
            x, index = self.exog, self._row_labels()
            assert x is not None
            source, own = (
                Source(None, pd.RangeIndex(len(x)) if index is None else index),
                self._data.panel.offset,
            )
            if offset is None and exposure is None:
                return x, 0.0 if own is None else self._in_order(own), index
        else:
            x, source = self._new_rows(exog, transform)
            index = None if source.frame is None else source.index
        for role, value in given.items():
            if value is None and role in self._shifts:
                given[role] = self._shifts[role]
                if given[role] is None or given[role] not in source:
                    column = f", or add the column {given[role]!r}" if given[role] else ""
                    neutral = (
                        "exposure=1 for a rate" if role == "exposure" else "offset=0 for none"
                    )
                    raise DataError(
                        f"The model has an {role}. Pass {role}= for these rows "
                        f"({neutral}){column}."
                    )
        shift = read_offset(source, given["offset"], given["exposure"], np.ones(len(x), bool))
        return x, 0.0 if shift is None else shift, index

    def _new_rows(self, exog: Any, transform: bool) -> tuple[Array, Source]:
        names, variables = self.exog_names, self._formula.variables
        if isinstance(exog, pd.Series):
            is_column = variables == [exog.name]
            exog = (
                exog.to_frame()
                if is_column
                else pd.DataFrame([exog.to_dict()], [exog.name or 0])
            )
        source = None
        if isinstance(exog, Mapping | pd.DataFrame) or is_polars(exog):
            source = Source(as_frame(exog))
            if transform and self._labelled:
                return self._formula.matrix(source), source
            exog = source.frame
            if isinstance(exog, pd.DataFrame) and set(names) <= set(exog.columns):
                exog = exog[names]
        x = np.array(exog, dtype=float)
        x = x.reshape(-1, 1) if len(names) == 1 and x.ndim < 2 else np.atleast_2d(x)
        if x.ndim != 2 or x.shape[1] != len(names):
            raise DataError(
                f"exog has shape {x.shape}, but the design matrix has the {len(names)} columns "
                f"{listed(names)}. Pass those, or a frame with the model's variables."
            )
        return x, source or Source(None, pd.RangeIndex(len(x)))
