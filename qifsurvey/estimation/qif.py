"""The weighted quadratic inference function, with its exact derivatives.

Person i has a share o of the weight and scores q. With ``g = sum(o q)`` and
``C = sum(o q q')``, the loss is ``g' C^-1 g``. Below, ``lam = C^-1 g``, ``s = lam' q``,
J is the Jacobian of q, ``u = J' lam``, ``D = sum(o J)`` and
``E = sum(o ((1 - s) J - q u'))``.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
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


class Scores(NamedTuple):
    """Every moment before screening: by person, their mean, and their mean square."""

    q: Array
    g: Array
    c: Array


def all_scores(equations: Equations, basis: Sequence[Operator], theta: Array) -> Scores:
    size = len(basis) * len(theta)
    q, c = np.empty((size, len(equations.shares))), np.zeros((size, size))
    with np.errstate(all="ignore"):
        for rows in equations.rows(theta):
            terms = rows.weighted(rows.a) * _apply(basis, rows.r, rows.waves)
            part = np.einsum("dmn,lmn->ldn", rows.x, terms).reshape(size, -1)
            q[:, rows.block.persons] = part
            part *= np.sqrt(rows.shares)
            c += part @ part.T
    if not np.isfinite(c).all():
        raise Unsolvable
    return Scores(q, q @ equations.shares, c)


def _apply(basis: Sequence[Operator], values: Array, waves: Array) -> list[Array]:
    return [matrix(values, waves) for matrix in basis]


@dataclass(frozen=True)
class QIF(Equations):
    """The rows of `screen` are the combinations of moments that are kept."""

    basis: Sequence[Operator]
    screen: Array

    def at(self, theta: Array, scores: Scores | None = None) -> QIFPoint:
        return QIFPoint(self, theta, scores or all_scores(self, self.basis, theta))


class _Derivatives(NamedTuple):
    u: Array
    d: Array
    e: Array  # whitened
    gradient: Array
    hessian: Array


class QIFPoint(Point):
    """`whiten` takes all the moments to those kept, scaled so that C is the identity."""

    loss: float

    def __init__(self, equations: QIF, theta: Array, scores: Scores) -> None:
        self.equations, self.theta, self.scores = equations, theta, scores
        screen = equations.screen
        try:
            root = np.linalg.cholesky(screen @ scores.c @ screen.T)
        except np.linalg.LinAlgError:
            raise Unsolvable from None
        if root.diagonal().min() ** 2 < VANISHED:
            raise Unsolvable
        self.whiten = np.linalg.solve(root, screen)
        g = self.whiten @ scores.g
        self.loss, self.lam = float(g @ g), g @ self.whiten

    @property
    def gradient(self) -> Array:
        return self._derivatives.gradient

    @property
    def hessian(self) -> Array:
        return self._derivatives.hessian

    @property
    def jacobian(self) -> Array:
        """D, for all the moments."""
        return self._derivatives.d

    @cached_property
    def information(self) -> Array:
        d = self.whiten @ self.jacobian
        return d.T @ d

    @cached_property
    def _derivatives(self) -> _Derivatives:
        equations, q, width = self.equations, self.scores.q, len(self.theta)
        basis, lam = equations.basis, self.lam.reshape(-1, width)
        u, gradient = np.empty((width, q.shape[1])), np.zeros(width)
        products = np.zeros((len(q) + width, 2 * width))
        outer, squares = np.zeros((len(q), width)), np.zeros((width, width))
        with np.errstate(all="ignore"):
            for rows in equations.rows(self.theta):
                x, waves, persons = rows.x, rows.waves, rows.block.persons
                a1, a2, r1, r2 = slopes = rows.slopes(equations.mean)
                a, a1, a2 = map(rows.weighted, (rows.a, a1, a2))
                mixed = np.array(_apply(basis, rows.r, waves))
                v = (lam @ flat(x)).reshape(mixed.shape)
                # s is the sum over rows of a * by_a, and equally of r * by_r.
                by_a = (v * mixed).sum(axis=0)
                by_r = sum(m.transposed(a * v[k], waves) for k, m in enumerate(basis))
                u[:, persons] = part = np.einsum("dmn,mn->dn", x, a1 * by_a + r1 * by_r)
                tilted = rows.shares * (1 - self.lam @ q[:, persons])

                # Times x, these give each block of J and half the Hessian of s.
                factors = np.empty((len(basis) + 1, *x.shape))
                moved = _apply(basis, x * r1, waves)
                _jacobian_factors(rows, slopes, mixed, moved, out=factors)
                np.multiply(x, (a2 * by_a + r2 * by_r) / 2, out=factors[-1])
                for k in range(len(basis)):
                    factors[-1] += moved[k] * (a1 * v[k])
                weighted = x * np.array([tilted, rows.shares])[:, None, None]
                products += flat(factors) @ flat(weighted).T

                gradient += part @ tilted
                shared = (part * rows.shares).T
                outer += q[:, persons] @ shared
                squares += part @ shared
        blocks = products.reshape(-1, width, 2, width).transpose(2, 0, 3, 1)
        e = self.whiten @ (blocks[0, :-1].reshape(-1, width) - outer)
        hessian = e.T @ e - squares + blocks[0, -1] + blocks[0, -1].T
        if not np.isfinite(hessian).all():
            raise Unsolvable
        return _Derivatives(u, blocks[1, :-1].reshape(-1, width), e, gradient, hessian)

    def moment_contributions(self, combinations: Array) -> Array:
        """The derivative of ``combinations @ g`` in each person's log weight."""
        values = combinations @ self.scores.q
        values -= (combinations @ self.scores.g)[:, None]
        values *= self.equations.shares
        return values

    def contributions(self, directions: Array, exact: bool = True) -> Array:
        if not exact:
            d = self.whiten @ self.jacobian
            return self.moment_contributions(directions @ d.T @ self.whiten)
        q, (u, _, e, gradient, _) = self.scores.q, self._derivatives
        through_c, values = directions @ e.T @ self.whiten, directions @ u
        for block in self.equations.panel.blocks:
            values[:, block.persons] += through_c @ q[:, block.persons]
        values *= 1 - self.lam @ q
        values -= (directions @ gradient)[:, None]
        values *= self.equations.shares
        return values

    def pieces(self) -> Iterator[tuple[slice, Array]]:
        equations, basis = self.equations, self.equations.basis
        upper = np.triu_indices(len(self.whiten))
        for rows in equations.rows(self.theta):
            slopes = rows.slopes(equations.mean)
            mixed = np.array(_apply(basis, rows.r, rows.waves))
            moved = _apply(basis, rows.x * slopes.r1, rows.waves)
            factors = np.empty((len(basis), *rows.x.shape))
            _jacobian_factors(rows, slopes, mixed, moved, out=factors)
            transposed = by_person(factors.reshape(-1, *rows.y.shape), rows.x)
            q = self.whiten @ self.scores.q[:, rows.block.persons]
            yield (
                rows.block.persons,
                np.hstack([q.T, (q[upper[0]] * q[upper[1]]).T, transposed]),
            )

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


def _jacobian_factors(
    rows: Rows, slopes: Slopes, mixed: Array, moved: Sequence[Array], out: Array
) -> None:
    """Fill `out` so that block k of J is ``x @ out[k].T``; `moved` is M_k (r1 x)."""
    for k, part in enumerate(moved):
        np.multiply(rows.x, rows.weighted(slopes.a1 * mixed[k]), out=out[k])
        out[k] += rows.weighted(rows.a) * part
