"""The weighted quadratic inference function, with its exact derivatives.

Person i has a share o of the weight and scores q. With ``g = sum(o q)`` and
``C = sum(o q q')``, the loss is ``g' C^-1 g``. Below, ``lam = C^-1 g``, ``s = lam' q``,
J is the Jacobian of q, ``u = J' lam``, ``D = sum(o J)`` and
``E = sum(o ((1 - s) J - q u'))``.

Values by person are formed one block at a time and never kept.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qifsurvey._operators import Operator
from qifsurvey._support import Array
from qifsurvey.estimation.equations import (
    VANISHED,
    Equations,
    Point,
    Rows,
    Unsolvable,
    by_person,
    flat,
)
from qifsurvey.estimation.means import Slopes
from qifsurvey.estimation.screening import whiten_moments


class _Block:
    """One block's scores, and the pieces of their derivatives."""

    def __init__(self, equations: Equations, basis: Sequence[Operator], rows: Rows) -> None:
        self.mean, self.basis, self.rows = equations.mean, basis, rows
        self.a = rows.weighted(rows.a)
        self.mixed = np.array([matrix(rows.r, rows.waves) for matrix in basis])

    @cached_property
    def q(self) -> Array:
        q = np.einsum("dmn,lmn->ldn", self.rows.x, self.a * self.mixed)
        return q.reshape(-1, q.shape[-1])

    @cached_property
    def slopes(self) -> Slopes:
        a1, a2, r1, r2 = self.rows.slopes(self.mean)
        return Slopes(self.rows.weighted(a1), self.rows.weighted(a2), r1, r2)

    @cached_property
    def moved(self) -> list[Array]:
        """The derivative of `mixed` in theta."""
        inner = self.rows.x * self.slopes.r1
        return [matrix(inner, self.rows.waves) for matrix in self.basis]

    def jacobian_factors(self) -> Array:
        """Part k of a person's J is ``x @ factors[k].T``."""
        factors = self.rows.x * (self.slopes.a1 * self.mixed)[:, None]
        for factor, moved in zip(factors, self.moved, strict=True):
            factor += self.a * moved
        return factors

    def jacobian(self, weights: Array) -> Array:
        """The sum of `weights` times J."""
        width = len(self.rows.x)
        parts = flat(self.jacobian_factors()) @ flat(self.rows.x * weights).T
        return parts.reshape(-1, width, width).swapaxes(1, 2).reshape(-1, width)

    def along(self, lam: Array) -> tuple[Array, Callable[[Array], Array]]:
        """u, and a function for the weighted sum of the Hessians of s at a fixed `lam`."""
        x, waves, (a1, a2, r1, r2) = self.rows.x, self.rows.waves, self.slopes
        v = (lam.reshape(-1, len(x)) @ flat(x)).reshape(self.mixed.shape)
        # s is the sum over rows of a * by_a, and equally of r * by_r.
        by_a = (v * self.mixed).sum(axis=0)
        by_r = sum(m.transposed(self.a * v[k], waves) for k, m in enumerate(self.basis))

        def hessian(weights: Array) -> Array:
            factor = x * ((a2 * by_a + r2 * by_r) * weights / 2)
            for k, moved in enumerate(self.moved):
                factor += moved * (a1 * v[k] * weights)
            half = flat(factor) @ flat(x).T
            return half + half.T

        return np.einsum("dmn,mn->dn", x, a1 * by_a + r1 * by_r), hessian


class Scores(NamedTuple):
    """The mean and mean square of every moment, before screening."""

    g: Array
    c: Array


def all_scores(equations: Equations, basis: Sequence[Operator], theta: Array) -> Scores:
    size = len(basis) * len(theta)
    g, c = np.zeros(size), np.zeros((size, size))
    with np.errstate(all="ignore"):
        for rows in equations.rows(theta):
            root = np.sqrt(rows.shares)
            q = _Block(equations, basis, rows).q * root
            g += q @ root
            c += q @ q.T
    if not np.isfinite(c).all():
        raise Unsolvable
    return Scores(g, c)


@dataclass(frozen=True)
class QIF(Equations):
    """The rows of `screen` are the combinations of moments that are kept."""

    basis: Sequence[Operator]
    screen: Array

    def at(self, theta: Array) -> QIFPoint:
        return QIFPoint(self, theta, all_scores(self, self.basis, theta))


class _Derivatives(NamedTuple):
    e: Array  # whitened
    gradient: Array
    hessian: Array


class QIFPoint(Point):
    """`whiten` takes all the moments to those kept, scaled so that C is the identity."""

    loss: float

    def __init__(self, equations: QIF, theta: Array, scores: Scores) -> None:
        self.equations, self.theta, self.scores = equations, theta, scores
        screen = equations.screen
        self.whiten = whiten_moments(screen @ scores.c @ screen.T, len(theta)) @ screen
        g = self.whiten @ scores.g
        self.loss, self.lam = float(g @ g), g @ self.whiten

    def _blocks(self) -> Iterator[_Block]:
        equations = self.equations
        return (_Block(equations, equations.basis, r) for r in equations.rows(self.theta))

    @property
    def gradient(self) -> Array:
        return self._derivatives.gradient

    @property
    def hessian(self) -> Array:
        return self._derivatives.hessian

    @cached_property
    def jacobian(self) -> Array:
        """D, for all the moments."""
        return np.asarray(sum(block.jacobian(block.rows.shares) for block in self._blocks()))

    @property
    def leading_gradient(self) -> Array:
        return self.lam @ self.jacobian

    @cached_property
    def information(self) -> Array:
        d = self.whiten @ self.jacobian
        return d.T @ d

    @cached_property
    def _derivatives(self) -> _Derivatives:
        width = len(self.theta)
        gradient, rest = np.zeros(width), np.zeros((width, width))
        e = np.zeros((len(self.lam), width))
        with np.errstate(all="ignore"):
            for block in self._blocks():
                u, hessian_of_s = block.along(self.lam)
                tilted = block.rows.shares * (1 - self.lam @ block.q)
                shared = (u * block.rows.shares).T
                gradient += u @ tilted
                e += block.jacobian(tilted) - block.q @ shared
                rest += hessian_of_s(tilted) - u @ shared
        e = self.whiten @ e
        hessian = e.T @ e + rest
        if not np.isfinite(hessian).all():
            raise Unsolvable
        return _Derivatives(e, gradient, hessian)

    def effective_persons(self) -> float:
        """Kish's effective size, with each person's part in C taking the place of a weight."""
        parts = (b.rows.shares * ((self.whiten @ b.q) ** 2).sum(axis=0) for b in self._blocks())
        return len(self.whiten) ** 2 / float(sum(part @ part for part in parts))

    def moment_contributions(self, combinations: Array) -> Array:
        """The derivative of ``combinations @ g`` in each person's log weight."""
        return self._centred(lambda block: combinations @ block.q, combinations @ self.scores.g)

    def contributions(self, directions: Array, exact: bool = True) -> Array:
        if not exact:
            d = self.whiten @ self.jacobian
            return self.moment_contributions(directions @ d.T @ self.whiten)
        through_lam = directions @ self._derivatives.e.T @ self.whiten

        def term(block: _Block) -> Array:
            u, q = block.along(self.lam)[0], block.q
            return (1 - self.lam @ q) * (directions @ u + through_lam @ q)

        return self._centred(term, directions @ self.gradient)

    def _centred(self, term: Callable[[_Block], Array], mean: Array) -> Array:
        """Each person's share times the distance of their `term` from its `mean`."""
        values = np.empty((len(mean), len(self.equations.shares)))
        for block in self._blocks():
            rows = block.rows
            values[:, rows.block.persons] = (term(block) - mean[:, None]) * rows.shares
        return values

    def pieces(self) -> Iterator[tuple[slice, Array]]:
        i, j = np.triu_indices(len(self.whiten))
        for block in self._blocks():
            rows, q = block.rows, self.whiten @ block.q
            factors = block.jacobian_factors().reshape(-1, *rows.y.shape)
            lines = [q.T, (q[i] * q[j]).T, by_person(factors, rows.x)]
            yield rows.block.persons, np.hstack(lines)

    def leading_terms(self, means: Array) -> tuple[Array, Array]:
        count, size, width = len(means), len(self.whiten), len(self.theta)
        i, j = np.triu_indices(size)
        g, upper, d = np.split(means, [size, size + len(i)], axis=1)
        c = np.empty((count, size, size))
        c[:, i, j] = c[:, j, i] = upper
        d = d.reshape(count, -1, width, width).swapaxes(2, 3).reshape(count, -1, width)
        d = self.whiten @ d
        singular = ~(np.linalg.eigvalsh(c)[:, 0] > VANISHED)
        c[singular] = np.eye(size)
        solved = np.linalg.solve(c, d)
        solved[singular] = np.nan
        return (g[:, None] @ solved)[:, 0], d.swapaxes(1, 2) @ solved
