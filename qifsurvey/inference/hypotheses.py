"""The goodness of fit, and the ratio and score tests, each against its design's law."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.linalg import eigvalsh

from qifsurvey._support import Array, warn
from qifsurvey.design.sample import Sample
from qifsurvey.estimation.equations import Point, Unsolvable
from qifsurvey.estimation.estimate import Estimate
from qifsurvey.estimation.qif import QIFPoint
from qifsurvey.estimation.solver import descent_curvature, solve
from qifsurvey.exceptions import ConvergenceWarning, DataError
from qifsurvey.inference.chisquare import tail
from qifsurvey.inference.constraints import Constraints
from qifsurvey.inference.wald import hotelling, quadratic_form

_FEWEST_DF = 12  # below this, a law that takes the variance as known is too liberal
_MOST_EXCESS = 1.25


@dataclass(frozen=True, repr=False, eq=False)
class HypothesisTest:
    """The outcome of a goodness-of-fit, ratio or score test.

    Attributes
    ----------
    name : str
    statistic : float
    pvalue : float
        NaN when `df` is zero, so that there is nothing to test.
    df : int
        The number of constraints, or of moments beyond the coefficients.
    eigenvalues : ndarray or None
        The reference law is a sum of chi-squared(1) variables with these weights.
    df_denom : float or None
        For the score test, the denominator degrees of freedom of its F law.
    """

    name: str
    statistic: float
    pvalue: float
    df: int
    eigenvalues: Array | None = None
    df_denom: float | None = None

    def __repr__(self) -> str:
        if not self.df:
            return f"<{self.name}: no moment is left beyond the coefficients, df=0>"
        law = f"F law on {self.df_denom:g} df" if self.df_denom else ""
        if self.eigenvalues is not None:
            law = f"weighted chi-squared law, mean weight {self.eigenvalues.mean():.3g}"
        return (
            f"<{self.name}: statistic={self.statistic:.4g}, df={self.df}, "
            f"pvalue={self.pvalue:.3g}; {law}>"
        )


def goodness_of_fit(estimate: Estimate, sample: Sample) -> HypothesisTest:
    point = qif_point(estimate)
    spare = _complement(point.whiten @ point.jacobian @ estimate.basis)
    return _weighted_test("QIF goodness of fit", point.loss, point, spare, sample)


def ratio_test(estimate: Estimate, sample: Sample, given: Constraints) -> HypothesisTest:
    point = qif_point(estimate)
    restricted, free = _restrict(estimate, given)
    d = point.whiten @ point.jacobian
    tested = np.linalg.qr(d @ np.hstack([free, _tested(estimate, given)]))[0][
        :, free.shape[1] :
    ]
    rise = max((restricted.loss or 0) - point.loss, 0)
    test = _weighted_test("QIF ratio test", rise, point, tested, sample)

    # The law holds if all the moments do. The sandwich shows what it would be if not.
    curvature = estimate.basis.T @ point.hessian @ estimate.basis
    rows = given.matrix @ estimate.loadings
    robust = sample.variance(given.matrix @ estimate.influence())
    if estimate.converged and test.eigenvalues is not None:
        weights = eigvalsh(robust, rows @ np.linalg.solve(curvature, rows.T))
        excess = len(point.equations.shares) * weights.sum() / test.eigenvalues.sum()
        if excess > _MOST_EXCESS:
            warn(
                f"The ratio statistic varies {excess:.1f} times as much as its reference law "
                "allows, as happens when the extra moments do not hold, so its p-value is "
                "too small. Use wald_test or score_test."
            )
    if sample.facts.df < _FEWEST_DF:
        warn(
            f"On {sample.facts.df:g} design degrees of freedom the ratio test's p-value is "
            "too small. Use score_test, or wald_test with adjust=True."
        )
    return test


def score_test(estimate: Estimate, sample: Sample, given: Constraints) -> HypothesisTest:
    point, free = _restrict(estimate, given)
    curvature, is_exact = descent_curvature(point, free)
    tested, slopes = (
        _tested(estimate, given),
        point.hessian if is_exact else point.information,
    )
    # Take out the part of the score that estimating the other coefficients absorbs.
    directions = (tested - free @ np.linalg.solve(curvature, free.T @ slopes @ tested)).T
    variance, df = sample.variance(point.contributions(directions)), sample.facts.df
    statistic = quadratic_form(directions @ point.gradient, variance, df)
    f, df_denom = hotelling(statistic, len(directions), df)
    pvalue = float(stats.f.sf(f, len(directions), df_denom))
    return HypothesisTest("Score test", statistic, pvalue, len(directions), None, df_denom)


def qif_point(estimate: Estimate) -> QIFPoint:
    assert isinstance(estimate.point, QIFPoint)
    return estimate.point


def _weighted_test(
    name: str, loss: float, point: QIFPoint, directions: Array, sample: Sample
) -> HypothesisTest:
    """Refer n times `loss` to the law of the whitened moments along `directions`."""
    n, df = len(point.equations.shares), directions.shape[1]
    if not df:
        return HypothesisTest(name, n * loss, np.nan, 0, np.empty(0))
    variance = sample.variance(point.moment_contributions(directions.T @ point.whiten))
    weights = np.maximum(n * np.linalg.eigvalsh(variance)[::-1], 0)
    return HypothesisTest(name, n * loss, tail(n * loss, weights), df, weights)


def _complement(columns: Array) -> Array:
    """An orthonormal basis of all that is orthogonal to the independent `columns`."""
    return np.linalg.qr(columns, mode="complete")[0][:, columns.shape[1] :]


def _tested(estimate: Estimate, given: Constraints) -> Array:
    """Directions in theta that the constraints forbid."""
    return estimate.basis @ np.linalg.qr((given.matrix @ estimate.loadings).T)[0]


def _restrict(estimate: Estimate, given: Constraints) -> tuple[Point, Array]:
    """The solution under the constraints, on the same moments, and its free directions."""
    equations, basis, rows = (
        estimate.equations,
        estimate.basis,
        given.matrix @ estimate.loadings,
    )
    free = basis @ _complement(rows.T)
    pull = np.linalg.solve(basis.T @ estimate.point.information @ basis, rows.T)
    gap = given.values - given.matrix @ estimate.params
    theta = estimate.theta + basis @ pull @ np.linalg.solve(rows @ pull, gap)
    try:
        solution = solve(equations, equations.at(theta), free)
    except (Unsolvable, np.linalg.LinAlgError):
        raise DataError(
            "The model cannot be fitted under this hypothesis, which may be very far from "
            "the data. Use wald_test."
        ) from None
    if not solution.converged:
        warn(
            "The fit under the hypothesis did not converge, so this test is unreliable. "
            "Use wald_test.",
            ConvergenceWarning,
        )
    return solution.point, free
