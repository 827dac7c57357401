"""The results of variable selection."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from qifsurvey._support import spellchecked, warn
from qifsurvey.exceptions import DataError
from qifsurvey.inference.covariance import Request, report_failures, resampling
from qifsurvey.inference.replication import each_replicate
from qifsurvey.models.results import PanelResults, WeightedGEEResults, WeightedQIFResults
from qifsurvey.models.summary import Facts
from qifsurvey.selection.penalised import PenalisedEstimate
from qifsurvey.selection.plot import draw_path
from qifsurvey.selection.tuning import Selection


class RegularizedResults(PanelResults):
    """What ``fit_regularized`` adds to the results of a fit.

    A dropped coefficient is exactly zero, with zeros in `cov_params` and NaN in `bse`.

    Attributes
    ----------
    selected : list of str
        The columns kept, the intercept among them.
    alpha : float
        The level of the penalty that the criterion chose.
    """

    _remedy = "Choose a smaller alpha"

    def __init__(
        self,
        model: Any,
        estimate: PenalisedEstimate,
        request: Request,
        use_t: bool,
        selection: Selection,
    ) -> None:
        self._selection, self.alpha = selection, estimate.alpha
        super().__init__(model, estimate, request, use_t)
        self.selected = np.array(model.exog_names)[self._kept].tolist()

    @property
    def path(self) -> pd.DataFrame:
        """A row for each alpha, from the largest down.

        The columns are `alpha`, `df` (columns kept), `lack_of_fit` (Q), `criterion`,
        `converged`, and then each coefficient.
        """
        path = self._selection
        columns = {
            "alpha": path.alphas,
            "df": path.df,
            "lack_of_fit": path.lack_of_fit,
            "criterion": path.values,
            "converged": path.converged,
        }
        names = [f"coef[{name}]" if name in columns else name for name in self.model.exog_names]
        frame = pd.DataFrame(columns | dict(zip(names, path.params.T, strict=True)))
        return frame.iloc[::-1].reset_index(drop=True)

    @spellchecked
    def refit(self, cov_type: str | None = None, cov_kwds: dict[str, Any] | None = None) -> Any:
        """Fit the selected columns alone, on the same rows, with no penalty.

        Parameters
        ----------
        cov_type, cov_kwds
            As in ``fit``.

        Returns
        -------
        results
            For QIF they use only the selected columns' moments.
        """
        if not self.selected:
            raise DataError(
                "No column was selected. Choose a smaller alpha, or add an intercept."
            )
        model = self.model._with_columns(np.flatnonzero(self._kept).tolist(), _CONDITIONAL)
        return model.fit(cov_type=cov_type, cov_kwds=cov_kwds)

    @spellchecked
    def selection_frequencies(
        self,
        n_replicates: int = 200,
        seed: Any = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.Series:
        """How often each column is kept, at this alpha, over bootstrap replicates.

        Parameters
        ----------
        n_replicates : int
            Under a `ReplicateDesign` its own replicates are used instead.
        seed, n_jobs, progress
            As in the `cov_kwds` of ``fit``.

        Returns
        -------
        Series
            A share for each column.
        """
        estimate = self._estimate
        assert isinstance(estimate, PenalisedEstimate)
        replicates = resampling(self.model._sample, n_replicates, seed)
        kept = each_replicate(estimate.reselect, len(estimate.b), replicates, n_jobs, progress)
        failed = np.isnan(kept[:, 0])
        for caution in report_failures(int(failed.sum()), len(kept)):
            warn(caution)
        return pd.Series(kept[~failed].mean(axis=0), self.model.exog_names, name="frequency")

    def plot_path(self, ax: Any = None) -> Any:
        """Draw the coefficients and the criterion against alpha.

        Parameters
        ----------
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Figure
        """
        return draw_path(self._selection, self.model.exog_names, ax)

    @property
    def _cautions(self) -> list[str]:
        return super()._cautions + self._selection.cautions

    def _with(self, request: Request, use_t: bool) -> PanelResults:
        assert isinstance(self._estimate, PenalisedEstimate)
        return type(self)(self.model, self._estimate, request, use_t, self._selection)

    def _facts(self) -> Facts:
        path = self._selection
        chosen_by = path.criterion.upper() if len(path.alphas) > 1 else "given"
        return [
            *super()._facts(),
            ("Penalty", path.penalty),
            (f"Alpha ({chosen_by})", f"{self.alpha:.4g}"),
            ("Columns kept", f"{self._kept.sum()} of {len(self._kept)}"),
        ]

    def _notes(self) -> list[str]:
        names, dropped = self.model.exog_names, []
        for term, columns in self.model._formula.terms.items():
            gone = [names[j] for j in columns if not self._kept[j]]
            dropped += [term] if len(gone) == len(columns) else gone
        listing = f"Dropped by selection: {', '.join(dropped) or 'nothing'}."
        return [listing, _CONDITIONAL, *self._selection.notes, *super()._notes()]


_CONDITIONAL = (
    "Intervals and tests are conditional on the selection: they take the chosen columns "
    "as given, and so understate the uncertainty."
)


class RegularizedQIFResults(RegularizedResults, WeightedQIFResults):
    """The results of `WeightedQIF.fit_regularized`."""

    _title = "Penalised survey-weighted QIF"

    def _notes(self) -> list[str]:
        advice = (
            "These estimates also use the dropped columns' moments, which adds bias if those "
            "columns matter or the sample is small. refit() does not."
        )
        return super()._notes() + [advice] * (not self._kept.all())


class RegularizedGEEResults(RegularizedResults, WeightedGEEResults):
    """The results of `WeightedGEE.fit_regularized`."""

    _title = "Penalised survey-weighted GEE"
