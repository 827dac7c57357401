"""The penalised objectives and the paper's iteration, written out with dense matrices.

Nothing here calls the package. Panels are balanced, and the model is logistic.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

WAVES = 5
LAG = np.abs(np.subtract.outer(np.arange(WAVES), np.arange(WAVES)))
EXCHANGEABLE = [np.eye(WAVES), 1.0 * (LAG > 0)]
ADJACENT = [np.eye(WAVES), 1.0 * (LAG == 1)]
AR1 = [*ADJACENT, np.diag([1.0, 0, 0, 0, 1])]


def derivative(function, beta, step=1e-5):
    """Central differences, with the coefficient on the last axis."""
    moves = step * np.eye(len(beta))
    return np.stack([function(beta + h) - function(beta - h) for h in moves], -1) / (2 * step)


@dataclass
class Logistic:
    x: np.ndarray  # persons, waves, columns
    y: np.ndarray
    w: np.ndarray
    matrices: list

    @classmethod
    def of(cls, frame, x, matrices):
        y, w = (frame[name].to_numpy().reshape(-1, WAVES) for name in ["y", "weight"])
        return cls(np.asarray(x).reshape(len(y), WAVES, -1), y, w[:, 0], matrices)

    @property
    def shares(self):
        return self.w / self.w.sum()

    def terms(self, beta):
        mu = expit(self.x @ beta)
        root = np.sqrt(mu * (1 - mu))
        return root, (self.y - mu) / root

    def scores(self, beta):
        a, r = self.terms(beta)
        return np.hstack([np.einsum("itk,it->ik", self.x, a * (r @ m)) for m in self.matrices])

    def g(self, beta):
        return self.shares @ self.scores(beta)

    def c(self, beta):
        q = self.scores(beta)
        return q.T * self.shares @ q

    def loss(self, beta):
        """Q over n."""
        q = self.scores(beta)
        g = self.shares @ q
        return g @ np.linalg.solve(q.T * self.shares @ q, g)

    def gradient(self, beta):
        return derivative(self.loss, beta)

    def leading_terms(self, beta):
        """Of the gradient and the Hessian of Q over n."""
        d = derivative(self.g, beta)
        solved = np.linalg.solve(self.c(beta), d)
        return 2 * self.g(beta) @ solved, 2 * d.T @ solved

    def fisher(self, beta):
        """For GEE, whose one matrix is the inverse working correlation."""
        ax = self.x * self.terms(beta)[0][..., None]
        return np.einsum("i,isj,isk->jk", self.shares, ax, self.matrices[0] @ ax)


def slope(penalty, t, lam, a=None):
    if penalty == "scad":
        a = a or 3.7
        return np.where(t <= lam, lam, np.maximum(a * lam - t, 0) / (a - 1))
    return np.maximum(lam - t / (a or 3), 0) if penalty == "mcp" else lam


def papers_iteration(objective, beta, lam):
    """Newton's method on the local quadratic approximation of SCAD, from the full fit."""
    beta = np.array(beta)
    hessian = derivative(objective.gradient, beta, 1e-3)
    for count in range(1, 2000):
        beta[np.abs(beta) < 0.001] = 0
        on = beta != 0
        if count < 4:  # later the Hessian hardly moves, and the limit does not depend on it
            hessian = derivative(objective.gradient, beta, 1e-3)
        gamma = np.diag(slope("scad", np.abs(beta[on]), lam) / np.abs(beta[on]))
        step = np.linalg.solve(
            hessian[np.ix_(on, on)] + gamma, objective.gradient(beta)[on] + gamma @ beta[on]
        )
        beta[on] -= step
        if np.abs(step).max(initial=0) < 1e-7:
            return beta
    raise AssertionError("The iteration did not converge.")
