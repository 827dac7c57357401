"""The layer of results that applies the fit to rows: predictions, residuals, margins."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.families import links

from qifsurvey._support import Array, check_choice, spellchecked
from qifsurvey.estimation.estimate import Estimate
from qifsurvey.inference import margins
from qifsurvey.models.coefficients import CoefficientResults
from qifsurvey.models.estimates import Margins, Prediction
from qifsurvey.models.rows import unless_removed

_METHODS = {"dydx": "dy/dx", "eyex": "ey/ex", "dyex": "dy/ex", "eydx": "ey/dx"}


class PredictingResults(CoefficientResults):
    """Values by row cover the rows used, in the order and with the index of the data."""

    _fit: Estimate | None

    @property
    def fittedvalues(self) -> Any:
        """The fitted mean of each row used."""
        return self.model._by_row(self._rows()[1])

    @property
    def resid_response(self) -> Any:
        """The response minus the fitted mean."""
        y, mu = self._rows()
        return self.model._by_row(y - mu)

    resid = resid_response

    @property
    def resid_pearson(self) -> Any:
        """Response residuals over the root of the family's variance function."""
        y, mu = self._rows()
        return self.model._by_row((y - mu) / np.sqrt(self.model.family.variance(mu)))

    @property
    def resid_working(self) -> Any:
        """Response residuals on the scale of the link."""
        y, mu = self._rows()
        return self.model._by_row((y - mu) * self.model.family.link.deriv(mu))

    @property
    def resid_deviance(self) -> Any:
        """Signed roots of each row's unweighted deviance."""
        return self.model._by_row(self.model.family.resid_dev(*self._rows()))

    @property
    def resid_anscombe(self) -> Any:
        """Anscombe's residuals, unscaled."""
        return self.model._by_row(self.model.family.resid_anscombe(*self._rows()))

    @spellchecked
    def predict(
        self,
        exog: Any = None,
        transform: bool = True,
        *,
        offset: Any = None,
        exposure: Any = None,
        which: str = "mean",
    ) -> Any:
        """Predict for the rows used, or for new ones.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            New rows, with the formula's variables. A row with a missing value gets NaN.
        transform : bool
            If False, `exog` is already the design matrix.
        offset, exposure : str, array_like or float, optional
            For the new rows. By default they are read from the columns that the model
            named. Pass ``exposure=1`` for a rate.
        which : {"mean", "linear"}
            The mean, or the linear predictor.

        Returns
        -------
        Series or ndarray
        """
        x, shift, index = self.model._design_rows(exog, transform, offset, exposure)
        values = self._link(which).inverse(x @ np.asarray(self.params) + shift)
        return values if index is None else pd.Series(values, index)

    @spellchecked
    def get_prediction(
        self,
        exog: Any = None,
        transform: bool = True,
        *,
        offset: Any = None,
        exposure: Any = None,
        which: str = "mean",
    ) -> Prediction:
        """Predictions with standard errors and intervals; arguments as in `predict`.

        Returns
        -------
        Prediction
        """
        x, shift, index = self.model._design_rows(exog, transform, offset, exposure)
        errors = np.sqrt(np.maximum(((x @ self._covariance.matrix) * x).sum(axis=1), 0))
        eta = x @ np.asarray(self.params) + shift
        labels = pd.RangeIndex(len(x)) if index is None else index
        return Prediction(eta, errors, self._link(which), self._df(None), labels)

    @spellchecked
    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        atexog: Mapping[str, Any] | None = None,
        dummy: bool = False,
        *,
        variance: str = "unconditional",
    ) -> Margins:
        """The effect of each variable on the mean, averaged with the survey weights.

        An effect belongs to a variable of the data, through all the terms that use it.
        A factor's levels are compared with its first. Offsets stay as observed.

        Parameters
        ----------
        at : {"overall", "mean"}
            Average the rows' effects, or take the effect at the weighted means.
        method : {"dydx", "eyex", "dyex", "eydx"}
            The slope, the elasticity, or either semi-elasticity.
        atexog : dict, optional
            Variables to hold at one value for everyone, by name.
        dummy : bool
            Give a 0/1 variable the change from 0 to 1, not the slope.
        variance : {"unconditional", "delta"}
            "unconditional" also counts the sampling of the covariates; "delta" takes
            them as fixed. At the means, they are always taken as fixed.

        Returns
        -------
        Margins
        """
        check_choice("at", at, ["overall", "mean"])
        heading = _METHODS[check_choice("method", method, list(_METHODS))]
        averager = self._averager(log=method.startswith("ey"), at_means=at == "mean")
        effects = margins.marginal_effects(
            self.model._data, averager, atexog or {}, method.endswith("ex"), dummy
        )
        title = (
            "Average marginal effects" if at == "overall" else "Marginal effects at the means"
        )
        return self._margins(effects, pd.Index(list(effects)), variance, heading, title)

    @spellchecked
    def predictive_margins(self, by: Any, *, variance: str = "unconditional") -> Margins:
        """The mean prediction of the population, were everyone in the same group.

        Parameters
        ----------
        by : str, list of str or dict
            Variables of the model, whose values are crossed. A dict gives the values
            to use, as in ``{"age": [30, 50, 70], "smoker": None}``; None means all.
        variance : {"unconditional", "delta"}
            As in `get_margeff`.

        Returns
        -------
        Margins
        """
        grid = (
            by
            if isinstance(by, Mapping)
            else dict.fromkeys([by] if isinstance(by, str) else by)
        )
        if not grid:
            raise ValueError("by is empty. Name a variable of the model.")
        cells = margins.predictive_margins(self.model._data, self._averager(False, False), grid)
        index = pd.MultiIndex.from_tuples(list(cells), names=list(grid))
        index = index.get_level_values(0) if len(grid) == 1 else index
        return self._margins(cells, index, variance, "margin", "Predictive margins")

    @property
    def _estimate(self) -> Estimate:
        return unless_removed(self._fit)

    @property
    def _cautions(self) -> list[str]:
        return []

    def _rows(self) -> tuple[Array, Array]:
        panel = self.model._data.panel
        return panel.y, self.model.family.link.inverse(panel.eta(self._estimate.theta))

    def _link(self, which: str) -> Any:
        check_choice("which", which, ["mean", "linear"])
        return self.model.family.link if which == "mean" else links.Identity()

    def _averager(self, log: bool, at_means: bool) -> margins.Averager:
        model, params = self.model, np.asarray(self.params)
        return margins.Averager(model._data, model.family, params, log, at_means)

    def _margins(
        self,
        averages: Mapping[Any, margins.Average],
        index: pd.Index,
        variance: str,
        heading: str,
        title: str,
    ) -> Margins:
        check_choice("variance", variance, ["unconditional", "delta"])
        values, jacobian, own = (
            np.array(part) for part in zip(*averages.values(), strict=True)
        )
        covariance, known = np.full((len(values),) * 2, np.nan), ~np.isnan(values)
        jacobian, cells = jacobian[known], np.ix_(known, known)
        if variance == "delta":
            covariance[cells] = jacobian @ self._covariance.matrix @ jacobian.T
        else:
            covariance[cells] = self._covariance.of_function(
                self._estimate, self.model._sample, jacobian, own[known]
            )
        title = f"{title}: {self.model.endog_names}"
        return Margins(
            values, covariance, index, self._df(None), heading, title, self._cautions
        )
