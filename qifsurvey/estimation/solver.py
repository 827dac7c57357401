"""Safeguarded Newton steps, in all directions or in some."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qifsurvey._support import Array
from qifsurvey.estimation.equations import Equations, Point, Unsolvable

MAXITER, TOL = 100, 1e-9
_REACH = 1.0  # in units; Q flattens far out, where a long step could seem to descend
ROUNDING = 1e-11  # a smaller fall in the loss cannot be told from noise


class Solution(NamedTuple):
    point: Point
    converged: bool
    iterations: int


def solve(
    equations: Equations,
    point: Point,
    basis: Array | None = None,
    maxiter: int = MAXITER,
    tol: float = TOL,
    flat: float = -np.inf,
) -> Solution:
    """Move from `point` along the columns of `basis` until the gradient is zero there.

    When only the least loss is wanted, a fall below `flat` also ends the search. That
    finds it even if it lies at infinity.
    """
    basis, last = np.eye(len(point.theta)) if basis is None else basis, np.inf
    for iteration in range(maxiter + 1):
        theta, loss, gradient = point.theta, point.loss, basis.T @ point.gradient
        curvature, is_minimum = _curvature(point, basis)
        try:
            step = basis @ np.linalg.solve(curvature, -gradient)
        except np.linalg.LinAlgError:
            raise Unsolvable from None
        size = float(np.linalg.norm(step)) / equations.unit
        if settled(size, last, tol):
            return Solution(point, is_minimum, iteration)
        if -point.gradient @ step < flat:
            return Solution(point, True, iteration)
        if iteration == maxiter:
            break
        if loss is not None and size > _REACH:
            step *= _REACH / size
        slope, last = float(point.gradient @ step), size
        point = _search(equations, theta, step, loss, slope)
        if point.theta is theta:
            break
    return Solution(point, False, iteration)


def settled(size: float, last: float, tol: float) -> bool:
    """A step is below the tolerance, or tiny and kept from shrinking by rounding."""
    return size <= tol or last <= size < 1e-6


def _curvature(point: Point, basis: Array) -> tuple[Array, bool]:
    """The Hessian if it is positive definite, and else its leading term; and which."""
    hessian = basis.T @ point.hessian @ basis
    if is_positive(hessian):
        return hessian, True
    information = basis.T @ point.information @ basis
    if not is_positive(information):
        raise Unsolvable
    return information, False


def is_positive(matrix: Array) -> bool:
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True


def _search(
    equations: Equations, theta: Array, step: Array, loss: float | None, slope: float
) -> Point:
    """The point at an acceptable part of `step`, or at `theta` itself if there is none."""
    length = 1.0
    while length > 1e-9:
        try:
            trial = equations.at(theta + length * step)
        except Unsolvable:
            length /= 2
            continue
        if trial.loss is not None and loss is not None:
            if trial.loss <= loss + 1e-4 * length * slope or -slope < ROUNDING:
                return trial
            length /= 2
        else:
            # With no loss to compare, an overshoot shows as a slope that has turned.
            turned = float(trial.gradient @ step)
            if turned <= -slope / 2 or np.linalg.norm(step) < 1e-7 * equations.unit:
                return trial
            length *= max(slope / (slope - turned), 0.2)
    return equations.at(theta)
