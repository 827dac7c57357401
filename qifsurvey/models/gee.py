"""The survey-weighted GEE model."""

from __future__ import annotations

from typing import Any

from qifsurvey._support import Array, spellchecked
from qifsurvey.cov_struct import _Structure, _UserBasis
from qifsurvey.estimation.estimate import Estimate
from qifsurvey.estimation.fitting import fit_gee
from qifsurvey.models.base import PanelModel
from qifsurvey.models.regularized import RegularizedGEEResults
from qifsurvey.models.results import WeightedGEEResults
from qifsurvey.panel.specification import read_arrays, read_formula


class WeightedGEE(PanelModel):
    """Regression for a panel survey by generalised estimating equations.

    Parameters
    ----------
    endog : array_like
        The response.
    exog : array_like
        The design matrix. No intercept is added.
    groups, weights, time, design, family, cov_struct, offset, exposure, subset, missing
        As in `wqif`.
    """

    _results, _regularized = WeightedGEEResults, RegularizedGEEResults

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
    ) -> None:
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
    ) -> WeightedGEE:
        """Build a `WeightedGEE` from a formula.

        Parameters
        ----------
        formula, data, groups, weights, time, design, family, offset, exposure, subset, missing
            As in `wqif`.
        cov_struct : str or working structure, optional
            As in `wqif`, except a basis of your own. To fix the correlation, pass for
            instance ``Exchangeable(correlation=0.4)``.

        Returns
        -------
        WeightedGEE
            The model; call its `fit` or `fit_regularized`.
        """
        model = cls.__new__(cls)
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
        if isinstance(structure, _UserBasis):
            raise TypeError(
                f"{structure._name} is a basis for QIF, not a working correlation. Use wqif, "
                "or pass Unstructured(correlation=matrix)."
            )
        super()._use(structure)

    def _solve(self, start: Array | None, maxiter: int, tol: float) -> Estimate:
        return fit_gee(self._data.panel, self.family, self.cov_struct, start, maxiter, tol)


wgee = WeightedGEE.from_formula
