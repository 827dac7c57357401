"""What the QIF and GEE models share: reading the data, fitting, and selecting."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from qifsurvey._support import (
    Array,
    check_choice,
    check_count,
    check_flag,
    check_number,
    spellchecked,
)
from qifsurvey.cov_struct import _BY_NAME, Independence, _resolve, _Structure
from qifsurvey.design.sample import Sample
from qifsurvey.design.supplied import ReplicateDesign, SuppliedReplicates
from qifsurvey.design.survey import SurveyDesign, bind_survey
from qifsurvey.estimation.estimate import Estimate
from qifsurvey.estimation.solver import MAXITER, TOL
from qifsurvey.exceptions import DataError
from qifsurvey.inference.covariance import read_request
from qifsurvey.models.comparison import StructureComparison
from qifsurvey.models.regularized import RegularizedResults
from qifsurvey.models.results import PanelResults
from qifsurvey.models.rows import DataModel
from qifsurvey.panel.build import build
from qifsurvey.panel.response import check_family
from qifsurvey.panel.specification import Specification
from qifsurvey.selection import tuning
from qifsurvey.selection.penalties import read_penalty


class PanelModel(DataModel):
    """What `WeightedQIF` and `WeightedGEE` have in common.

    Attributes
    ----------
    family : statsmodels family
    cov_struct : working structure
    design : SurveyDesign or ReplicateDesign
    formula : str or None
    nobs, n_groups : int
        Rows and persons used.
    """

    _results: type[PanelResults]
    _regularized: type[RegularizedResults]

    def _read(
        self,
        spec: Specification,
        *,
        design: Any,
        family: Any,
        cov_struct: Any,
        offset: Any,
        exposure: Any,
        **columns: Any,
    ) -> None:
        if not isinstance(design, SurveyDesign | ReplicateDesign | None):
            raise TypeError(
                "design must be SurveyDesign(strata=..., psu=...) or ReplicateDesign(...), "
                f"not {type(design).__name__}."
            )
        self.design, self.formula = design or SurveyDesign(), spec.text
        self.family = copy.deepcopy(check_family(family, exposure))
        structure, supplied = _resolve(cov_struct), isinstance(design, ReplicateDesign)
        dataset, roster = build(
            spec,
            offset=offset,
            exposure=exposure,
            family=self.family,
            split_varying=supplied,
            **columns,
        )
        if roster.varying and not isinstance(structure, Independence):
            raise DataError(f"Weights vary by wave: {roster.varying}. {_ONE_WEIGHT}")
        sample: Sample = (
            SuppliedReplicates(self.design, roster)
            if isinstance(self.design, ReplicateDesign)
            else bind_survey(self.design, roster)
        )
        shifts = {"offset": offset, "exposure": exposure}
        self._hold(
            dataset,
            sample,
            spec.labelled,
            {k: v for k, v in shifts.items() if v is not None},
        )
        self._origin: list[str] = []
        self._use(structure)

    @spellchecked
    def fit(
        self,
        start_params: Any = None,
        maxiter: int = MAXITER,
        tol: float = TOL,
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
        use_t: bool = True,
    ) -> Any:
        """Fit the model.

        Parameters
        ----------
        start_params : array_like, optional
            By default the fit starts from the weighted GLM. QIF goes back to that if it
            finds no minimum from here.
        maxiter : int
            The most steps to take from there.
        tol : float
            Stop when a step changes the linear predictor by less, in root mean square.
            Under an identity or power link it is relative to the response's spread.
        cov_type : {"sandwich", "asymptotic", "bootstrap", "jackknife", "replicate"}
            The default is "sandwich", or "replicate" under a `ReplicateDesign`.
        cov_kwds : dict, optional
            For the last three types:

            - ``method``: "linear" (default), "one-step" or "refit".
            - ``n_replicates`` (500) and ``seed``, for the bootstrap.
            - ``n_jobs``: joblib's workers for refits.
            - ``progress``: show a bar; by default only on long work.
        use_t : bool
            Use t and F laws on the design's degrees of freedom, not normal ones.

        Returns
        -------
        WeightedQIFResults or WeightedGEEResults
        """
        request = read_request(self._sample, cov_type, cov_kwds)
        limits = check_count("maxiter", maxiter, 0), check_number("tol", tol, 0)
        return self._results(
            self, self._solve(self._start(start_params), *limits), request, use_t
        )

    @spellchecked
    def fit_regularized(
        self,
        penalty: str = "scad",
        alpha: Any = None,
        criterion: str = "wbic",
        unpenalized: Iterable[str] = (),
        standardize: bool = True,
        by_term: bool = True,
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
        *,
        a: float | None = None,
        n_folds: int = 10,
        seed: Any = 0,
    ) -> Any:
        """Select variables by a penalty.

        Parameters
        ----------
        penalty : {"scad", "mcp", "lasso", "adaptive_lasso"}
        alpha : float or array_like, optional
            The penalty's level, or a grid of them. By default the grid runs from the
            empty model to the full one.
        criterion : {"wbic", "dbic", "cv"}
            How alpha is chosen: the weighted BIC, the design-adjusted BIC, or
            cross-validation over PSUs. In a clustered sample, prefer the last two.
        unpenalized : list of str
            Terms or columns that always stay. The intercept always does.
        standardize : bool
            Penalise on the scale of each term's information, so that units do not
            matter. If False, the coefficients are penalised as they are.
        by_term : bool
            A factor or spline enters or leaves whole.
        cov_type, cov_kwds
            As in `fit`.
        a : float, optional
            The shape of SCAD (3.7) or MCP (3).
        n_folds : int
            Folds, for "cv".
        seed : int, optional
            Fixes the folds.

        Returns
        -------
        RegularizedQIFResults or RegularizedGEEResults
        """
        sample, shape = self._sample, read_penalty(penalty, a)
        request, alphas = (
            read_request(sample, cov_type, cov_kwds),
            tuning.read_alphas(alpha, len(self.exog_names)),
        )
        groups = tuning.read_groups(self._data, unpenalized, check_flag("by_term", by_term))
        standardize = check_flag("standardize", standardize)
        folds: Iterable[Array] = ()
        if check_choice("criterion", criterion, ["wbic", "dbic", "cv"]) == "cv":
            folds = sample.folds(
                check_count("n_folds", n_folds, 2), np.random.default_rng(seed)
            )
        full = self._solve(None, MAXITER, TOL)
        estimate, selection = tuning.select(
            full, sample, shape, groups, standardize, alphas, criterion, folds
        )
        return self._regularized(self, estimate, request, True, selection)

    @spellchecked
    def compare_structures(
        self,
        structures: Iterable[Any] | None = None,
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
    ) -> StructureComparison:
        """Fit the model under several working structures.

        Parameters
        ----------
        structures : list, optional
            Each is anything that ``cov_struct=`` takes. The default is all four of ours.
        cov_type, cov_kwds
            As in `fit`.

        Returns
        -------
        StructureComparison
            Estimates, standard errors and goodness of fit, side by side.
        """
        results: dict[str, Any] = {}
        varying = self._data.panel.relative_weights is not None
        if structures is not None and not pd.api.types.is_list_like(structures):
            structures = [structures]
        for given in structures or _BY_NAME:
            twin, structure = copy.copy(self), _resolve(given)
            if varying and not isinstance(structure, Independence):
                raise DataError(f"Weights vary by wave. {_ONE_WEIGHT}")
            twin._use(structure)
            name = given if isinstance(given, str) else repr(structure)
            results[name] = twin.fit(cov_type=cov_type, cov_kwds=cov_kwds)
        return StructureComparison(results)

    def predict(
        self, params: Any, exog: Any = None, *, offset: Any = None, exposure: Any = None
    ) -> Array:
        """The means at `params`, for a design matrix or the rows used.

        Parameters
        ----------
        params : array_like
        exog : array_like, optional
        offset, exposure : array_like or float, optional

        Returns
        -------
        ndarray
        """
        x, shift, _ = self._design_rows(exog, False, offset, exposure)
        return self.family.link.inverse(x @ np.asarray(params) + shift)

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__} of {self.endog_names}: {self.n_groups:,} persons, "
            f"{len(self.exog_names)} columns, {self.cov_struct._name}; call fit()>"
        )

    def _solve(self, start: Array | None, maxiter: int, tol: float) -> Estimate:
        raise NotImplementedError

    def _use(self, structure: _Structure) -> None:
        self.cov_struct = structure
        self._notes = self._origin + structure._check(self._data.panel)

    def _with_columns(self, keep: list[int], note: str) -> PanelModel:
        twin = self._of_columns(keep)
        twin.formula, twin._origin = None, [note]
        twin._use(self.cov_struct)
        return twin

    def _start(self, params: Any) -> Array | None:
        if params is None:
            return None
        names = self.exog_names
        if isinstance(params, pd.Series) and set(params.index) == set(names):
            params = params[names]
        values = np.asarray(params, dtype=float)
        if values.shape != (len(names),) or not np.isfinite(values).all():
            raise ValueError(f"start_params needs {len(names)} finite numbers, one a column.")
        return self._data.panel.r @ values


_ONE_WEIGHT = (
    "A working correlation joins a person's waves, so it needs one weight for each person. "
    "Either pass a longitudinal or base weight, or keep these weights and choose "
    "cov_struct='independence', whose standard errors still allow for the correlation."
)
