"""What QIF and GEE have in common: estimating equations, and their value at a point."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np

from qifsurvey._support import Array
from qifsurvey.estimation.means import Mean, Slopes
from qifsurvey.panel.panel import Block, Panel, lay_out

E = TypeVar("E", bound="Equations")

# A variance that has shrunk to this share of its value at the start counts as zero.
VANISHED = 1e-10


class Unsolvable(ArithmeticError):
    """The equations have no value at this point, or no unique solution near it."""


class Uninformative(Unsolvable):
    """The data say nothing about a `direction` in theta."""

    def __init__(self, direction: Array) -> None:
        super().__init__(direction)
        self.direction = direction


class Rows(NamedTuple):
    """One block at one theta. Each array ends in (rows of a person, persons)."""

    block: Block
    shares: Array
    x: Array
    waves: Array
    eta: Array
    y: Array
    a: Array
    r: Array
    relative: Array | None

    def weighted(self, values: Array) -> Array:
        return values if self.relative is None else values * self.relative

    def slopes(self, mean: Mean) -> Slopes:
        return mean.slopes(self.eta, self.y, self.a, self.r)


class Point(ABC):
    """The equations at `theta`.

    The estimate makes `gradient` zero, and `hessian` is its derivative. For QIF the
    two are halves of the derivatives of `loss`, which is Q / n; GEE has no loss.
    `information` is the Hessian's leading term, which is never indefinite.
    """

    theta: Array
    loss: float | None

    @property
    @abstractmethod
    def gradient(self) -> Array: ...

    @property
    @abstractmethod
    def hessian(self) -> Array: ...

    @property
    @abstractmethod
    def information(self) -> Array: ...

    @property
    def leading_gradient(self) -> Array:
        """The gradient without the terms that vanish in large samples from a true model."""
        return self.gradient

    @abstractmethod
    def contributions(self, directions: Array, exact: bool = True) -> Array:
        """The derivative of ``directions @ gradient`` in each person's log weight.

        Without `exact`, it is the large-sample limit.
        """

    @abstractmethod
    def pieces(self) -> Iterator[tuple[slice, Array]]:
        """By block, a line for each person whose weighted sum `leading_terms` reads."""

    @abstractmethod
    def leading_terms(self, means: Array) -> tuple[Array, Array]:
        """The leading terms of the gradient and Hessian, for each line of `means`.

        Both are NaN for a line whose weights leave them undefined.
        """


@dataclass(frozen=True)
class Equations(ABC):
    """`unit` is the size of a large change in the linear predictor."""

    panel: Panel
    mean: Mean
    shares: Array
    unit: float

    @abstractmethod
    def at(self, theta: Array) -> Point: ...

    def reweighted(self: E, multipliers: Array) -> E:
        shares = self.shares * multipliers
        if not shares.any():
            raise Unsolvable
        return replace(self, shares=shares / shares.sum())

    def rows(self, theta: Array) -> Iterator[Rows]:
        panel = self.panel
        for block in panel.blocks:
            y, eta = block.view(panel.y), theta @ panel.x[:, block.rows]
            if panel.offset is not None:
                eta += panel.offset[block.rows]
            eta, relative = eta.reshape(y.shape), panel.relative_weights
            yield Rows(
                block,
                self.shares[block.persons],
                block.view(panel.x),
                block.view(panel.waves),
                eta,
                y,
                *self.mean.terms(eta, y),
                None if relative is None else block.view(relative),
            )

    def residuals(self, theta: Array) -> Iterator[tuple[Array, Array, Array]]:
        """By block: the shares, waves and Pearson residuals of the real persons."""
        panel = self.panel
        if panel.owners is None:
            yield from ((rows.shares, rows.waves, rows.r) for rows in self.rows(theta))
            return
        r, sizes = self.mean.terms(panel.eta(theta), panel.y)[1], np.bincount(panel.owners)
        blocks, _, layout = lay_out(sizes, 1)
        order = np.argsort(panel.owners, kind="stable")[layout]
        shares, waves, r = self.shares[order], panel.waves[order], r[order]
        yield from ((b.view(shares).mean(axis=0), b.view(waves), b.view(r)) for b in blocks)

    def mean_squares(self, theta: Array) -> tuple[float, float]:
        """The weighted means of a squared, and of r squared, which is the scale."""
        totals = sum(
            rows.weighted(np.array([rows.a, rows.r, np.ones(rows.y.shape)]) ** 2).sum(axis=1)
            @ rows.shares
            for rows in self.rows(theta)
        )
        a, r, count = np.asarray(totals)
        return float(a / count), float(r / count)


def flat(values: Array) -> Array:
    """(..., rows of a person, persons) as a matrix with a column for each row."""
    return values.reshape(-1, values.shape[-2] * values.shape[-1])


def by_person(left: Array, right: Array) -> Array:
    """``left @ right.T`` within each person, as one line a person."""
    products = left.transpose(2, 0, 1).copy() @ right.transpose(2, 1, 0).copy()
    return products.reshape(len(products), -1)
