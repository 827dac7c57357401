"""Penalised solutions over a grid of alpha, each the one reached from the full fit."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qifsurvey._support import Array
from qifsurvey.estimation.equations import Equations, Point, Unsolvable
from qifsurvey.estimation.solver import MAXITER, ROUNDING, TOL, settled
from qifsurvey.selection.quadratic import Quadratic
from qifsurvey.selection.scaling import Penalty

_GRID = 60
# A last step this short is taken on the model alone; the error is about its square.
_PATH_TOL = 2e-3
_PATH_MAXITER = 25


class Minimum(NamedTuple):
    """`model` was formed at or very near `b`."""

    b: Array
    model: Quadratic
    converged: bool
    iterations: int


@dataclass(frozen=True)
class Problem:
    """`full` is the quadratic model at the unpenalised estimate."""

    equations: Equations
    full: Quadratic

    @classmethod
    def at(cls, equations: Equations, point: Point, penalty: Penalty) -> Problem:
        return cls(equations, Quadratic.at(point, penalty, penalty.coordinates(point.theta)))

    def path(self, alphas: Array) -> list[Minimum]:
        """For alphas in rising order. Each starts from the last one's evaluation."""
        model, found = self.full, []
        for alpha, guess in zip(alphas, self.full.ridge_path(alphas), strict=True):
            found.append(self.minimise(model, guess, alpha, _PATH_TOL, _PATH_MAXITER))
            model = found[-1].model if found[-1].converged else model
        return found

    def automatic_path(self) -> tuple[Array, list[Minimum]]:
        """From no penalty up to the first alpha that leaves only what is protected."""
        penalty, held = self.full.penalty, self.full.penalty.factors > 0
        alphas = self._grid()
        found = self.path(alphas)
        for _ in range(20):
            if not found[-1].b[held].any():
                break
            more = alphas[-1] * np.array([1.25, 1.5, 2])
            alphas, found = np.append(alphas, more), found + self.path(more)
        filled = [i for i, m in enumerate(found) if penalty.active(m.b)[held].any()]
        count = max(filled, default=0) + 2
        return alphas[:count], found[:count]

    def _grid(self) -> Array:
        model, penalty = self.full, self.full.penalty
        held, b = penalty.factors > 0, model.centre
        factors, sizes = penalty.factors[held], penalty.sizes(b)[held]
        # A group leaves near the level that outweighs its pull and is within reach of it.
        roots = np.sqrt(model.hessian.diagonal())
        inverse = np.linalg.inv(model.hessian / np.outer(roots, roots)).diagonal() / roots**2
        alone = 2 / inverse[held]
        pull = penalty.sizes(2 * model.slope(np.where(held, 0, b)))[held]
        top = (np.maximum(pull, sizes / penalty.shape.reach) / factors).max()
        leaving = np.maximum(alone, 1 / penalty.shape.reach) / factors
        # No criterion keeps a group within one standard error, so the grid stops there.
        noise = np.sqrt(inverse[held] / len(self.equations.shares))
        bottom = 0.5 * (leaving * np.maximum(sizes, noise)).min()
        return np.append(0, np.geomspace(min(bottom, top / 20), 1.05 * top, _GRID))

    def minimise(
        self,
        model: Quadratic,
        b: Array,
        alpha: float,
        tol: float = TOL,
        maxiter: int = MAXITER,
    ) -> Minimum:
        """Solve the model from `b`, form it anew at the answer, and so on to the end."""
        basis, last = model.penalty.basis, np.inf
        for iteration in range(maxiter):
            b = model.descend(b, alpha)
            size = float(np.linalg.norm(basis @ (b - model.centre))) / self.equations.unit
            if settled(size, last, tol):
                return Minimum(b, model, True, iteration)
            # The first move goes to the chosen basin, even if that is uphill.
            moved = self._move(model, b, alpha, must_descend=iteration > 0)
            if moved is None:
                break
            model, b, last = moved, moved.centre, size
        return Minimum(b, model, False, iteration)

    def _move(
        self, model: Quadratic, target: Array, alpha: float, must_descend: bool
    ) -> Quadratic | None:
        penalty = model.penalty
        for halvings in range(12):
            b = target + (1 - 0.5**halvings) * (model.centre - target)
            try:
                point = self.equations.at(penalty.basis @ b)
                if must_descend and point.loss is not None and model.loss is not None:
                    extra = penalty.value(b, alpha) - penalty.value(model.centre, alpha)
                    if point.loss - model.loss + extra > ROUNDING:
                        continue
                return Quadratic.at(point, penalty, b)
            except Unsolvable:
                continue
        return None

    def solve(self, alpha: float) -> Minimum:
        return self.minimise(self.full, self.full.ridge_path(np.array([alpha]))[0], alpha)
