"""Notice samples too thin for any large-sample standard error."""

from __future__ import annotations

import numpy as np

from qifsurvey._support import listed
from qifsurvey.design.sample import Sample
from qifsurvey.estimation.estimate import Estimate
from qifsurvey.estimation.qif import QIF

_FEWEST_UNITS = 5
_PERSONS_PER_MOMENT = 5


def thin_sample(estimate: Estimate, sample: Sample) -> list[str]:
    return _few_units(estimate, sample) + _many_moments(estimate)


def _few_units(estimate: Estimate, sample: Sample) -> list[str]:
    """Flag coefficients whose least-squares leverage lies in very few units.

    Residuals cannot show this: the fit makes them cancel within just those units.
    """
    panel = estimate.equations.panel
    free = estimate.loadings.any(axis=1)
    directions = estimate.loadings[free] @ np.linalg.pinv(estimate.basis)
    leverage = np.empty((len(directions), panel.n_persons))
    for block in panel.blocks:
        rows = directions @ panel.x[:, block.rows]
        rows = rows.reshape(len(directions), *block.view(panel.y).shape)
        leverage[:, block.persons] = np.einsum("dmn,dmn->dn", rows, rows)
    leverage *= panel.shares**2
    clusters = sample.clusters
    totals, count = clusters.totals(leverage), len(np.unique(clusters.of_person))
    effective = totals.sum(axis=1) ** 2 / np.einsum("du,du->d", totals, totals)
    # When the whole design is small, its degrees of freedom say so, unless they were given.
    thin = effective < min(_FEWEST_UNITS, max(count, sample.facts.df) / 3)
    if not thin.any():
        return []
    return [
        f"The estimate of {listed(np.array(panel.names)[free][thin])} rests in effect on "
        f"fewer than {_FEWEST_UNITS} {'PSUs' if count < panel.n_persons else 'persons'}, so "
        "its standard error may be far too small. Merge rare levels, and look for extreme "
        "weights or values."
    ]


def _many_moments(estimate: Estimate) -> list[str]:
    equations = estimate.equations
    if not isinstance(equations, QIF) or len(equations.screen) == len(estimate.theta):
        return []
    moments, effective = len(equations.screen), 1 / (equations.shares @ equations.shares)
    if effective >= _PERSONS_PER_MOMENT * moments:
        return []
    return [
        f"The {moments} moments are many for an effective sample of {effective:.0f} "
        "persons, so standard errors and tests are unreliable. Use fewer columns, "
        "cov_struct='independence', or wgee."
    ]
