"""Weighted generalised estimating equations. Under independence they are the GLM's."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qifsurvey._operators import Operator
from qifsurvey._support import Array
from qifsurvey.cov_struct import _Structure
from qifsurvey.estimation.equations import (
    VANISHED,
    Equations,
    Point,
    Rows,
    Uninformative,
    Unsolvable,
    by_person,
    flat,
)


@dataclass(frozen=True)
class GEE(Equations):
    """The correlation is estimated afresh at each theta, unless `inverse` holds it.

    `reference` is the information at the start, to notice when it drains away.
    """

    structure: _Structure
    reference: Array | None = None
    inverse: Operator | None = None
    divisor: float = 1.0

    def at(self, theta: Array) -> GEEPoint:
        with np.errstate(all="ignore"):
            return GEEPoint(self, theta)

    def held(self, theta: Array) -> GEE:
        """The equations with correlation and scale fixed at their values at `theta`.

        Twice the gradient, which a penalty's slope must balance, is then the usual
        mean score over the scale.
        """
        inverse = self.structure._inverse(self.residuals(theta), self.panel)
        return replace(self, inverse=inverse, divisor=2 * self.mean_squares(theta)[1])


class GEEPoint(Point):
    loss = None

    def __init__(self, equations: GEE, theta: Array) -> None:
        self.equations, self.theta = equations, theta
        self.inverse = equations.inverse or equations.structure._inverse(
            equations.residuals(theta), equations.panel
        )
        self._score, self._fisher = np.zeros(len(theta)), np.zeros((len(theta),) * 2)
        for rows, residuals, columns in self._decorrelated():
            left = flat(rows.x * rows.weighted(rows.a * rows.shares))
            self._score += left @ residuals.ravel()
            self._fisher += left @ flat(columns).T
        if not np.isfinite(self._score.sum() + self._fisher.sum()):
            raise Unsolvable

    def _decorrelated(self) -> Iterator[tuple[Rows, Array, Array]]:
        for rows in self.equations.rows(self.theta):
            inverse, waves = self.inverse, rows.waves
            yield rows, inverse(rows.r, waves), inverse(rows.x * rows.a, waves)

    @property
    def gradient(self) -> Array:
        return -self._score / self.equations.divisor

    @property
    def hessian(self) -> Array:
        """The expected one, as in every GEE program."""
        return self.information

    @cached_property
    def information(self) -> Array:
        if self.equations.reference is not None:
            whiten = np.linalg.inv(np.linalg.cholesky(self.equations.reference))
            values, vectors = np.linalg.eigh(whiten @ self._fisher @ whiten.T)
            if values[0] < VANISHED:
                raise Uninformative(vectors[:, 0] @ whiten)
        return self._fisher / self.equations.divisor

    @cached_property
    def scores(self) -> Array:
        """Each person's term of the gradient, before weighting."""
        scores = np.empty((len(self.theta), len(self.equations.shares)))
        for rows in self.equations.rows(self.theta):
            terms = rows.weighted(rows.a) * self.inverse(rows.r, rows.waves)
            scores[:, rows.block.persons] = np.einsum("dmn,mn->dn", rows.x, terms)
        scores /= -self.equations.divisor
        return scores

    def contributions(self, directions: Array, exact: bool = True) -> Array:
        values = directions @ self.scores
        values -= (directions @ self.gradient)[:, None]
        values *= self.equations.shares
        return values

    def pieces(self) -> Iterator[tuple[slice, Array]]:
        for rows, _, columns in self._decorrelated():
            persons = rows.block.persons
            left = rows.x * rows.weighted(rows.a / self.equations.divisor)
            yield persons, np.hstack([self.scores[:, persons].T, by_person(left, columns)])

    def leading_terms(self, means: Array) -> tuple[Array, Array]:
        d = len(self.theta)
        return means[:, :d], means[:, d:].reshape(-1, d, d)
