"""From a panel to an estimate: the GLM first, then QIF or GEE from there."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from statsmodels.genmod.families import Family

from qifsurvey._operators import Identity
from qifsurvey._support import Array, listed
from qifsurvey.cov_struct import Independence, _Structure
from qifsurvey.estimation.equations import Equations, Uninformative, Unsolvable
from qifsurvey.estimation.estimate import Estimate
from qifsurvey.estimation.gee import GEE
from qifsurvey.estimation.means import has_units, mean_of
from qifsurvey.estimation.qif import QIF, QIFPoint, all_scores
from qifsurvey.estimation.screening import screen_moments
from qifsurvey.estimation.solver import Solution, solve
from qifsurvey.exceptions import DataError, SeparationError
from qifsurvey.panel.panel import Panel


def fit_qif(
    panel: Panel,
    family: Family,
    structure: _Structure,
    moment_tol: float,
    start: Array | None,
    maxiter: int,
    tol: float,
) -> Estimate:
    glm, independent = _independence(panel, family, start)
    basis, width = structure._basis(glm.residuals(independent), panel), len(panel.names)
    _check_size(panel, len(basis))
    scores = all_scores(glm, basis, independent)
    try:
        screen = screen_moments(scores.c, width, moment_tol)
    except Uninformative as error:
        raise DataError(
            f"The column {listed(panel.blamed(error.direction))} rests on a single person, "
            "or on rows that it fits exactly, so its variance cannot be estimated. Merge "
            "rare levels, or remove it."
        ) from None
    equations = QIF(panel, glm.mean, panel.shares, glm.unit, basis, screen)
    is_glm = len(screen) == width and isinstance(basis[0], Identity)
    first, solution = QIFPoint(equations, independent, scores), None
    if start is not None and not (is_glm and maxiter):
        with contextlib.suppress(Unsolvable):
            solution = solve(equations, equations.at(start), None, maxiter, tol)
        # From a far start, Q's flat outskirts can pass for a minimum.
        if solution and (solution.point.loss or 0) > first.loss + 1e-9:
            solution = solution._replace(converged=False)
    if not (solution and solution.converged):
        try:
            usual = solve(equations, first, None, maxiter, tol)
        except Unsolvable:
            raise _lost(None) from None
        solution = usual if usual.converged or not solution else solution
    return _estimate(equations, solution, independent, glm if is_glm else None)


def fit_gee(
    panel: Panel,
    family: Family,
    structure: _Structure,
    start: Array | None,
    maxiter: int,
    tol: float,
) -> Estimate:
    glm, independent = _independence(panel, family, start)
    equations = replace(glm, structure=structure)
    try:
        theta = independent if start is None else start
        solution = solve(equations, equations.at(theta), None, maxiter, tol)
    except Unsolvable:
        raise _lost(start) from None
    return _estimate(equations, solution, independent, None)


def _estimate(
    equations: Equations, solution: Solution, start: Array, simpler: Equations | None
) -> Estimate:
    loadings = equations.panel.r_inverse
    return Estimate.of(
        solution,
        equations=equations,
        params=loadings @ solution.point.theta,
        basis=np.eye(len(start)),
        loadings=loadings,
        start=start,
        simpler=simpler,
    )


def _independence(panel: Panel, family: Family, start: Array | None) -> tuple[GEE, Array]:
    """The weighted GLM: its equations and their solution."""
    _check_size(panel, 1)
    glm = GEE(panel, mean_of(family), panel.shares, 1.0, Independence())
    for theta in _first_guesses(panel, family, start):
        try:
            point = glm.at(theta)
        except Unsolvable:
            continue
        break
    else:
        raise DataError(
            f"No start was found at which the {type(family.link).__name__} link gives valid "
            "means. Add an intercept, pass start_params, or use the family's default link."
        )
    a_squared, spread = glm.mean_squares(theta)
    unit = np.sqrt(spread / a_squared) if has_units(family) else 1.0
    glm = replace(glm, unit=unit, reference=point.information)
    try:
        theta = solve(glm, point).point.theta
    except Uninformative as error:
        raise SeparationError(
            f"The response is predicted perfectly by {listed(panel.blamed(error.direction))} "
            "in some rows (separation), so an estimate is infinite. Merge that level with "
            "another, remove the column, or check it for wild values."
        ) from None
    if glm.mean_squares(theta)[1] <= 1e-22 * spread:
        raise DataError(
            "The columns fit the response exactly, so there is no error to estimate. Check "
            "that the response, or a copy of it, is not among them."
        )
    return glm, theta


def _first_guesses(panel: Panel, family: Family, start: Array | None) -> Iterator[Array]:
    """Values of theta that fit a constant mean, then the response itself."""
    weights = panel.row_weights(panel.shares)
    weights /= weights.sum()
    mean, offset = weights @ panel.y, 0.0 if panel.offset is None else panel.offset

    def projected(mu: Array, shift: Array | float) -> Array:
        with np.errstate(all="ignore"):
            return panel.x @ (weights * (family.link(mu) - shift))

    yield projected(np.array([mean]), (weights * offset).sum())
    yield projected((panel.y + mean) / 2, offset)
    if start is not None:
        yield start


def _check_size(panel: Panel, n_matrices: int) -> None:
    width = len(panel.names)
    if n_matrices * width >= panel.n_persons:
        simpler = ", or choose cov_struct='independence'" if n_matrices > 1 else ""
        raise DataError(
            f"The model has {n_matrices * width:,} moments ({width:,} columns x {n_matrices} "
            f"basis matrices) but only {panel.n_persons:,} persons; it needs many more "
            f"persons than moments. Remove candidate terms or merge levels{simpler}."
        )


def _lost(start: Array | None) -> DataError:
    cure = "Leave out start_params" if start is not None else "Try another cov_struct or link"
    return DataError(
        "The fit reached coefficients at which the means are invalid or the equations are "
        f"singular. {cure}, or merge rare levels."
    )
