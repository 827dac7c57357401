"""The results of a fit: what QIF and GEE share, and what each adds."""

from __future__ import annotations

import pickle
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from qifsurvey._support import spellchecked, warn
from qifsurvey.cov_struct import _wave_correlation
from qifsurvey.estimation.estimate import Estimate
from qifsurvey.estimation.gee import GEEPoint
from qifsurvey.exceptions import ConvergenceWarning
from qifsurvey.inference import hypotheses
from qifsurvey.inference.cautions import thin_sample
from qifsurvey.inference.covariance import Request, estimate_covariance, read_request
from qifsurvey.inference.diagnostics import MomentDiagnostics, diagnose
from qifsurvey.inference.hypotheses import HypothesisTest
from qifsurvey.models import storage, summary, tables
from qifsurvey.models.predictions import PredictingResults
from qifsurvey.models.summary import Facts
from qifsurvey.panel.limits import MAX_UNSTRUCTURED_WAVES


class PanelResults(PredictingResults):
    """What the results of `WeightedQIF` and `WeightedGEE` have in common.

    Attributes
    ----------
    params : Series or ndarray
        A Series, unless the model was built from plain arrays.
    family, cov_struct
        Those of the model.
    converged : bool
    n_iterations : int
        Steps taken from the independence fit.
    nobs, n_groups : int
        Rows and persons used.
    df_design : float
        Degrees of freedom of t and F tests; `df_resid` is the same.
    scale : float
        The weighted mean of the squared Pearson residuals.
    cov_type : str
    cov_kwds : dict
        The replicates' method, number and seed.
    """

    _title: str
    _remedy = "Raise maxiter, leave out start_params"

    def __init__(self, model: Any, estimate: Estimate, request: Request, use_t: bool) -> None:
        covariance = estimate_covariance(estimate, model._sample, request)
        scale = estimate.equations.mean_squares(estimate.theta)[1]
        super().__init__(model, estimate.params, covariance, scale, use_t)
        self._fit, self._kept = estimate, np.asarray(estimate.loadings.any(axis=1))
        self.converged, self.n_iterations = estimate.converged, estimate.iterations
        self.family, self.cov_struct = model.family, model.cov_struct
        self.nobs, self.n_groups = model.nobs, model.n_groups
        self.df_model = int(self._kept.sum()) - model.k_constant
        self._thin = thin_sample(estimate, model._sample)
        self._describe(estimate)
        for caution in self._cautions[: not self.converged]:
            warn(caution, ConvergenceWarning)
        for caution in self._cautions[not self.converged :]:
            warn(caution)

    @cached_property
    def design_effects(self) -> Any:
        """Each variance over that from a simple random sample of as many persons."""
        simple = self._estimate.simple_random_covariance(self._estimate.influence())
        return self.bse**2 / np.where(self._kept, simple.diagonal(), np.nan)

    @spellchecked
    def get_robustcov_results(
        self,
        cov_type: str | None = None,
        use_t: bool | None = None,
        cov_kwds: dict[str, Any] | None = None,
        *,
        method: str | None = None,
        n_replicates: int | None = None,
        seed: Any = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Any:
        """The same estimates with another covariance, without fitting again.

        Parameters
        ----------
        cov_type, use_t, cov_kwds
            As in ``fit``.
        method, n_replicates, seed, n_jobs, progress
            The entries of `cov_kwds` may also be given as keywords.

        Returns
        -------
        results
            New results; these are left as they are.
        """
        given = {"method": method, "n_replicates": n_replicates, "seed": seed}
        given |= {"n_jobs": n_jobs, "progress": progress}
        options = {**(cov_kwds or {}), **{k: v for k, v in given.items() if v is not None}}
        request = read_request(self.model._sample, cov_type, options)
        return self._with(request, self.use_t if use_t is None else use_t)

    def score_test(self, hypothesis: Any) -> HypothesisTest:
        """Test a hypothesis by the score at the fit that obeys it.

        Parameters
        ----------
        hypothesis : str, list of str, array_like or tuple
            As in `t_test`.

        Returns
        -------
        HypothesisTest
            The statistic is on the chi-squared scale. Its p-value is from Korn and
            Graubard's F on the design's degrees of freedom.
        """
        constraints = self._constraints(hypothesis)
        return hypotheses.score_test(self._estimate.unshrunk, self.model._sample, constraints)

    def residual_correlation(self) -> pd.DataFrame:
        """The weighted correlation of the Pearson residuals of each two waves.

        Returns
        -------
        DataFrame
            NaN for two waves that no person has both of.
        """
        estimate, waves = self._estimate, self.model._data.records.wave_labels
        if len(waves) > MAX_UNSTRUCTURED_WAVES:
            raise ValueError(
                f"The data have {len(waves):,} waves; the limit for a correlation by wave is "
                f"{MAX_UNSTRUCTURED_WAVES}. Group the values of time."
            )
        matrix = _wave_correlation(estimate.equations.residuals(estimate.theta), len(waves))
        return pd.DataFrame(matrix, waves, waves)

    @spellchecked
    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        *,
        exponentiate: bool = False,
    ) -> tables.Report:
        """Describe the fit.

        Parameters
        ----------
        yname : str, optional
            A name for the response.
        xname : list of str, optional
            Names for the coefficients.
        title : str, optional
        alpha : float
            One minus the intervals' confidence level.
        exponentiate : bool
            Show odds, rate or risk ratios, as the link gives them.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or call `as_html`, `as_latex` or `as_csv`. Its `notes` list what
            the reader should know.
        """
        model = self.model
        left = summary.model_facts(self, yname or model.endog_names) + self._facts()
        right = summary.data_facts(model)
        # What does not fit on the left goes on under the right.
        split = min(len(left), (len(left) + len(right) + 1) // 2)
        left, right = left[:split], right + left[split:]
        names = model.exog_names if xname is None else xname
        return tables.Report(
            [
                tables.facts_table(title or self._title, left, right),
                summary.coefficient_table(self, names, alpha, exponentiate),
            ],
            self._cautions + self._notes() + summary.data_notes(model),
        )

    def remove_data(self) -> None:
        """Drop every value that belongs to a person, a row or a PSU.

        The summary, Wald tests and predictions for new rows still work. The model
        that was fitted keeps its data; these results no longer refer to it.

        Your own functions and lists in the formula are dropped too, and `predict` looks
        them up again where it is called. So are a spline's knots, a statistic such as
        ``x.max()`` and a constant that equal the value of only a person or two. The names
        of levels stay.
        """
        if self._fit is not None:
            self.summary()
            _ = self.design_effects
            self.model, self._fit = self.model._without_data(), None
            self._covariance = self._covariance.without_data()

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Store the results, for `load` in this release or any later one.

        Parameters
        ----------
        fname : str, path or binary file
        remove_data : bool
            Store them as `remove_data` leaves them; these results keep their data.
            Otherwise **the file holds the survey's rows**.
        """
        stored = self.__copy__()
        if remove_data:
            stored.remove_data()
        content = pickle.dumps(stored, protocol=5)
        if hasattr(fname, "write"):
            fname.write(content)
        else:
            Path(fname).write_bytes(content)

    def __reduce__(self) -> Any:
        return storage.reduce(self)

    def __copy__(self) -> PanelResults:
        twin = object.__new__(type(self))
        twin.__dict__.update(vars(self))
        return twin

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self.model.endog_names}; see summary()>"

    @property
    def _cautions(self) -> list[str]:
        stopped = (
            f"The fit did not converge (iterations: {self.n_iterations}), so none of its "
            f"numbers can be trusted. {self._remedy}, merge rare levels, or try another "
            "cov_struct or link."
        )
        others = self.model._facts.cautions + self._covariance.cautions + self._thin
        return others if self.converged else [stopped, *others]

    def _with(self, request: Request, use_t: bool) -> PanelResults:
        return type(self)(self.model, self._estimate, request, use_t)

    def _describe(self, estimate: Estimate) -> None:
        """Set the attributes that belong to one estimator."""

    def _facts(self) -> Facts:
        return []

    def _notes(self) -> list[str]:
        return []


class WeightedQIFResults(PanelResults):
    """The results of `WeightedQIF.fit`.

    Attributes
    ----------
    qif : float
        The objective Q at the estimate.
    aic, bic : float
        Q plus 2, or the log of the number of persons, for each coefficient. They
        compare fits on the same moments, and ignore the design effect.
    n_moments : int
        The moments that screening kept.
    """

    _title = "Survey-weighted QIF"

    def _describe(self, estimate: Estimate) -> None:
        point, size = hypotheses.qif_point(estimate), int(self._kept.sum())
        self.qif = len(point.equations.shares) * point.loss
        self.aic, self.bic = self.qif + 2 * size, self.qif + np.log(self.n_groups) * size
        self.n_moments, self._n_possible = point.whiten.shape

    def gof_test(self) -> HypothesisTest:
        """Test that all the moments have mean zero, as a correct model implies.

        Returns
        -------
        HypothesisTest
            Q against its weighted chi-squared law under the design.
        """
        return self._gof

    def qif_ratio_test(self, hypothesis: Any) -> HypothesisTest:
        """Test a hypothesis by how much it raises Q, on the same moments.

        Parameters
        ----------
        hypothesis : str, list of str, array_like or tuple
            As in `t_test`.

        Returns
        -------
        HypothesisTest
        """
        constraints = self._constraints(hypothesis)
        return hypotheses.ratio_test(self._estimate.unshrunk, self.model._sample, constraints)

    def moment_diagnostics(self) -> MomentDiagnostics:
        """Show which moments fail, and how far they moved the estimates.

        Returns
        -------
        MomentDiagnostics
        """
        model = self.model
        terms, intercept = model._formula.terms, model._description.intercept
        return diagnose(self._estimate, model._sample, terms, intercept)

    @cached_property
    def _gof(self) -> HypothesisTest:
        return hypotheses.goodness_of_fit(self._estimate.unshrunk, self.model._sample)

    def _facts(self) -> Facts:
        test = self._gof
        return [
            ("Moments kept", f"{self.n_moments} of {self._n_possible}"),
            (f"Q ({test.df} df)", f"{test.statistic:.2f}"),
            ("P(>Q)", tables.probability(test.pvalue) if test.df else "no test"),
        ]

    def _notes(self) -> list[str]:
        notes, extra = [], self.n_moments > len(self.params)
        if self._gof.pvalue < 0.05:
            causes = ["a dropped column matters"] * (not self._kept.all())
            causes += [
                "the mean model is wrong",
                "a covariate responds to earlier outcomes",
            ] * extra
            advice = "See moment_diagnostics(), and compare with cov_struct='independence'."
            notes.append(
                f"The goodness of fit rejects: {', or '.join(causes)}. The estimates may then "
                f"be biased. {advice if extra else 'Compare with the results of fit().'}"
            )
        if not extra and self.n_moments < self._n_possible:
            notes.append(
                "No moment beyond the first block adds information, so the fit is the "
                "independence fit."
            )
        return notes


class WeightedGEEResults(PanelResults):
    """The results of `WeightedGEE.fit`.

    Attributes
    ----------
    dep_params : float, DataFrame or None
        The working correlation: a number, a matrix by wave, or None under independence.
    """

    _title = "Survey-weighted GEE"

    def _describe(self, estimate: Estimate) -> None:
        assert isinstance(estimate.point, GEEPoint)
        value: Any = getattr(estimate.point.inverse, "correlation", None)
        waves = self.model._data.records.wave_labels
        self.dep_params = pd.DataFrame(value, waves, waves) if np.ndim(value) else value

    def _facts(self) -> Facts:
        facts = [("Scale", tables.number(self.scale))]
        if isinstance(self.dep_params, float):
            facts.append(("Correlation", tables.number(self.dep_params)))
        return facts
