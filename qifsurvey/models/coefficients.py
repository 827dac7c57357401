"""The layer of results that needs only the coefficients and their covariance."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats import contrast

from qifsurvey._support import Array, check_choice, check_number, listed, spellchecked
from qifsurvey.inference import wald
from qifsurvey.inference.constraints import (
    Constraints,
    pairwise_contrasts,
    read_constraints,
)
from qifsurvey.inference.covariance import Covariance


class CoefficientResults(LikelihoodModelResults):
    """Standard errors, intervals and Wald tests, on the design's degrees of freedom."""

    model: Any

    def __init__(
        self, model: Any, params: Array, covariance: Covariance, scale: float, use_t: bool
    ) -> None:
        super().__init__(model, model._by_column(params.copy()), scale=scale)
        self._covariance, self.use_t = covariance, bool(use_t)
        self.cov_params_default = covariance.matrix
        self.cov_type, self.cov_kwds = covariance.kind, dict(covariance.settings)
        self.df_design = self.df_resid = self.df_resid_inference = model._facts.df

    @property
    def bse(self) -> Any:
        """Standard errors. A coefficient that selection dropped has NaN."""
        variances = self._covariance.matrix.diagonal()
        return self.model._by_column(np.sqrt(np.where(variances > 0, variances, np.nan)))

    @property
    def tvalues(self) -> Any:
        """Each coefficient over its standard error."""
        return self.params / self.bse

    @property
    def pvalues(self) -> Any:
        """Two-sided p-values of `tvalues`."""
        ratios = np.abs(np.asarray(self.tvalues))
        return self.model._by_column(2 * wald.reference(self._df(None)).sf(ratios))

    @property
    def llf(self) -> float:
        """Not defined: estimating equations have no likelihood."""
        raise AttributeError(
            "Estimating equations have no likelihood. Compare nested models with wald_test, "
            "score_test or, for QIF, qif_ratio_test."
        )

    @property
    def replicate_params(self) -> Any:
        """Each replicate's estimates, NaN where it failed; None without replicates."""
        if self._covariance.deviations is None:
            return None
        draws = np.asarray(self.params) + self._covariance.deviations
        return pd.DataFrame(draws, columns=self.model.exog_names) if self._labelled else draws

    @property
    def n_failed_replicates(self) -> int:
        """The number of replicates that could not be fitted."""
        return self._covariance.n_failed

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: Any = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """The covariance of the coefficients, or of contrasts, as in statsmodels."""
        if column is not None and np.asarray(column).dtype.kind in "OU":
            names = np.atleast_1d(column).tolist()
            column = [j for n in names for j in self.model._formula.locate([n], "column")]
        matrix = np.array(super().cov_params(r_matrix, column, scale, cov_p, other))
        if r_matrix is None and column is None and self._labelled:
            return pd.DataFrame(matrix, self.model.exog_names, self.model.exog_names)
        return matrix

    @spellchecked
    def conf_int(self, alpha: float = 0.05, *, method: str = "wald") -> Any:
        """Confidence intervals for the coefficients.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        method : {"wald", "percentile"}
            "percentile" takes quantiles of bootstrap replicates.

        Returns
        -------
        DataFrame or ndarray
            A lower and an upper limit for each coefficient.
        """
        params, errors = np.asarray(self.params), np.asarray(self.bse)
        if check_choice("method", method, ["wald", "percentile"]) == "wald":
            limits = wald.interval(params, errors, self._df(None), alpha)
        else:
            limits = params[:, None] + self._covariance.quantiles(
                check_number("alpha", alpha, 0, 1)
            )
            limits[np.isnan(errors)] = np.nan
        return pd.DataFrame(limits, self.model.exog_names) if self._labelled else limits

    @spellchecked
    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> contrast.ContrastResults:
        """Test each linear constraint on its own.

        Parameters
        ----------
        r_matrix : str, list of str, array_like or tuple
            A hypothesis such as ``"x1 = x2"``, term names, a matrix R, or a pair
            (R, q) for ``R @ params = q``.
        cov_p : array_like, optional
            A covariance to use in place of the fit's.
        use_t : bool, optional
            Student's law on the design's degrees of freedom, or the normal law.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        matrix, values = read_constraints(r_matrix, self.model._formula)
        effect, df = matrix @ np.asarray(self.params), self._df(use_t)
        variances = ((matrix @ self._given_or_own(cov_p)) * matrix).sum(axis=1)
        sd = np.sqrt(np.where(variances > 0, variances, np.nan))
        ratio = (effect - values) / sd
        law = {"t": ratio} if df else {"statistic": ratio, "distribution": "norm"}
        return contrast.ContrastResults(effect=effect, sd=sd, df_denom=self.df_design, **law)

    @spellchecked
    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        *,
        use_f: bool | None = None,
        scalar: bool = True,
        adjust: bool = False,
    ) -> contrast.ContrastResults:
        """Test linear constraints jointly.

        Parameters
        ----------
        r_matrix, cov_p
            As in `t_test`.
        use_f : bool, optional
            The F law on the design's degrees of freedom, or chi-squared.
        scalar : bool
            Accepted as in statsmodels. The statistic is always a scalar.
        adjust : bool
            Use Korn and Graubard's adjusted F, as Stata does. It keeps the test's
            level when the constraints are many for the degrees of freedom.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        (matrix, values), df = self._constraints(r_matrix), self.df_design
        gap, count = matrix @ np.asarray(self.params) - values, len(values)
        statistic = wald.quadratic_form(gap, matrix @ self._given_or_own(cov_p) @ matrix.T, df)
        if adjust:
            f, df = wald.hotelling(statistic, count, df)
            return contrast.ContrastResults(F=f, df_num=count, df_denom=df)
        if not self._df(use_f):
            return contrast.ContrastResults(
                statistic=statistic, distribution="chi2", df_denom=count
            )
        wald.check_size(count, df)
        return contrast.ContrastResults(F=statistic / count, df_num=count, df_denom=df)

    def f_test(self, r_matrix: Any, cov_p: Any = None) -> contrast.ContrastResults:
        """`wald_test` with the F law."""
        return self.wald_test(r_matrix, cov_p, use_f=True)

    @spellchecked
    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Any = None,
        scalar: bool = True,
        *,
        adjust: bool = False,
    ) -> contrast.WaldTestResults:
        """Test each term of the model, with all its columns at once.

        Parameters
        ----------
        skip_single : bool
            Leave out terms of one column.
        extra_constraints : list of (str, hypothesis), optional
            Further tests, each with its name.
        combine_terms : list of str, optional
            For each, test together all terms whose name contains it.
        scalar, adjust : bool
            As in `wald_test`.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
        """
        free, eye = self._covariance.matrix.diagonal() > 0, np.eye(len(self.params))
        terms = {n: [j for j in c if free[j]] for n, c in self.model._formula.terms.items()}
        tests = [(n, eye[c]) for n, c in terms.items() if len(c) > skip_single]
        for part in [combine_terms] if isinstance(combine_terms, str) else combine_terms or []:
            columns = [j for name, found in terms.items() if part in name for j in found]
            if not columns:
                kept = listed(name for name, found in terms.items() if found)
                raise ValueError(
                    f"No term's name contains {part!r}: the terms kept are {kept}."
                )
            tests.append((part, eye[columns]))
        tests += extra_constraints or []
        lines = []
        for _, hypothesis in tests:
            test = self.wald_test(hypothesis, adjust=adjust)
            dfs = [test.df_num, test.df_denom] if test.distribution == "F" else [test.df_denom]
            lines.append([test.statistic, float(test.pvalue), *dfs])
        is_f = self.use_t or adjust
        names = ["statistic", "pvalue", "df_constraint", "df_denom"][: 3 + is_f]
        table = pd.DataFrame(lines, [name for name, _ in tests], names)
        return contrast.WaldTestResults(None, "F" if is_f else "chi2", None, table=table)

    @spellchecked
    def t_test_pairwise(
        self,
        term_name: str,
        method: Any = "hs",
        alpha: float = 0.05,
        factor_labels: Any = None,
    ) -> contrast.MultiCompResult:
        """Compare each two levels of a factor, with a correction for multiplicity.

        Parameters
        ----------
        term_name : str
            The factor's term, such as ``"C(region)"``.
        method : str or list of str
            A method of ``statsmodels.stats.multitest.multipletests``.
        alpha : float
            The level at which to reject.
        factor_labels : list of str, optional
            Names for the levels.

        Returns
        -------
        statsmodels.stats.contrast.MultiCompResult
            Its `result_frame` holds the comparisons.
        """
        matrix, labels = pairwise_contrasts(self.model._formula, term_name, factor_labels)
        # Two levels that selection merged are equal by construction, and no test.
        apart = (matrix * np.nan_to_num(np.asarray(self.bse))).any(axis=1)
        self._constraints(matrix[apart] if apart.any() else matrix)
        matrix, labels = matrix[apart], np.array(labels)[apart].tolist()
        frame = contrast.t_test_multi(self, matrix, method, alpha, contrast_names=labels)
        return contrast.MultiCompResult(
            result_frame=frame,
            contrasts=matrix,
            term=term_name,
            contrast_labels=labels,
            term_encoding_matrix=None,
        )

    @property
    def _labelled(self) -> bool:
        return self.model._labelled

    def _df(self, use_t: bool | None) -> float | None:
        return self.df_design if (self.use_t if use_t is None else use_t) else None

    def _given_or_own(self, cov_p: Any) -> Array:
        return self._covariance.matrix if cov_p is None else np.asarray(cov_p)

    def _constraints(self, hypothesis: Any) -> Constraints:
        """The independent rows of a hypothesis about coefficients that were estimated."""
        given = read_constraints(hypothesis, self.model._formula)
        errors = np.nan_to_num(np.asarray(self.bse))
        idle = given.matrix[~(given.matrix * errors).any(axis=1)].any(axis=0)
        if idle.any():
            raise ValueError(
                f"Selection dropped {listed(np.array(self.model.exog_names)[idle])}, so it "
                "cannot be tested here. Test it in the results of fit()."
            )
        return given.independent(errors)
