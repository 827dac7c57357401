"""The survey-weighted QIF model."""

from __future__ import annotations

from typing import Any

from qifsurvey._support import Array, check_number, spellchecked
from qifsurvey.cov_struct import Unstructured, _Structure
from qifsurvey.estimation.estimate import Estimate
from qifsurvey.estimation.fitting import fit_qif
from qifsurvey.models.base import PanelModel
from qifsurvey.models.regularized import RegularizedQIFResults
from qifsurvey.models.results import WeightedQIFResults
from qifsurvey.panel.specification import read_arrays, read_formula


class WeightedQIF(PanelModel):
    """Regression for a panel survey by quadratic inference functions.

    Parameters
    ----------
    endog : array_like
        The response.
    exog : array_like
        The design matrix. No intercept is added.
    groups, weights, time, design, family, cov_struct, offset, exposure, subset, missing
        As in `wqif`.
    moment_tol : float
        As in `wqif`.

    References
    ----------
    Dumitrescu, Qian and Rao, "Variable selection for longitudinal survey data".
    """

    _results, _regularized = WeightedQIFResults, RegularizedQIFResults

    @spellchecked
    def __init__(
        self,
        endog: Any,
        exog: Any,
        groups: Any,
        *,
        weights: Any = None,
        time: Any = None,
        design: Any = None,
        family: Any = None,
        cov_struct: Any = None,
        offset: Any = None,
        exposure: Any = None,
        subset: Any = None,
        missing: str = "drop",
        moment_tol: float = 0.01,
    ) -> None:
        self.moment_tol = check_number("moment_tol", moment_tol, 0, closed=True)
        self._read(
            read_arrays(endog, exog, groups),
            groups=groups,
            weights=weights,
            time=time,
            design=design,
            family=family,
            cov_struct=cov_struct,
            offset=offset,
            exposure=exposure,
            subset=subset,
            missing=missing,
        )

    @classmethod
    @spellchecked
    def from_formula(
        cls,
        formula: str,
        data: Any = None,
        *,
        groups: Any,
        weights: Any = None,
        time: Any = None,
        design: Any = None,
        family: Any = None,
        cov_struct: Any = None,
        offset: Any = None,
        exposure: Any = None,
        subset: Any = None,
        missing: str = "drop",
        moment_tol: float = 0.01,
    ) -> WeightedQIF:
        """Build a `WeightedQIF` from a formula.

        Parameters
        ----------
        formula : str
            A patsy formula. It runs as Python code, so it must be one you trust.
        data : DataFrame or dict, optional
            A pandas or polars frame with a row for each person and wave. Names that it
            lacks are looked up where the call is made.
        groups : str or array_like
            The person of each row. This and every other per-row argument is a column
            name, a Series (aligned by index), an array or a list.
        weights : str or array_like, optional
            Sampling weights. They may vary by wave only under independence.
        time : str or array_like, optional
            The wave of each row. By default it is the row's position within its person.
        design : SurveyDesign or ReplicateDesign, optional
            By default each person is a PSU.
        family : statsmodels family, optional
            The default is Gaussian.
        cov_struct : str or working structure, optional
            "independence", "exchangeable" (default), "ar1" or "unstructured"; a class
            of `qifsurvey.cov_struct` or its statsmodels namesake; or an instance of
            your own subclass of statsmodels' ``QIFCovariance``.
        offset, exposure : str or array_like, optional
            The offset, and the log of the exposure, are added to the linear predictor.
        subset : str or array_like of bool, optional
            The domain to analyse. Unlike filtering the data, it keeps the design whole.
        missing : {"drop", "raise"}
            What to do with rows that have missing values.
        moment_tol : float
            An extra moment is kept if the variance it adds, relative to the first
            block, exceeds this. Zero gives the textbook estimator, which is unstable
            when moments are nearly redundant.

        Returns
        -------
        WeightedQIF
            The model; call its `fit` or `fit_regularized`.

        Examples
        --------
        >>> from qifsurvey import SurveyDesign, datasets, wqif
        >>> model = wqif("wellbeing ~ age + employed", datasets.panel_survey(),
        ...              groups="person", weights="weight", time="wave",
        ...              design=SurveyDesign(strata="stratum", psu="psu"))
        >>> model.fit().df_design
        60
        """
        model = cls.__new__(cls)
        model.moment_tol = check_number("moment_tol", moment_tol, 0, closed=True)
        model._read(
            read_formula(formula, data, groups),
            groups=groups,
            weights=weights,
            time=time,
            design=design,
            family=family,
            cov_struct=cov_struct,
            offset=offset,
            exposure=exposure,
            subset=subset,
            missing=missing,
        )
        return model

    def _use(self, structure: _Structure) -> None:
        if structure.correlation is not None and not isinstance(structure, Unstructured):
            raise ValueError(
                f"QIF has no correlation parameter for {structure!r} to fix. Leave it out, "
                "or use wgee."
            )
        super()._use(structure)

    def _solve(self, start: Array | None, maxiter: int, tol: float) -> Estimate:
        panel = self._data.panel
        return fit_qif(
            panel, self.family, self.cov_struct, self.moment_tol, start, maxiter, tol
        )


wqif = WeightedQIF.from_formula
