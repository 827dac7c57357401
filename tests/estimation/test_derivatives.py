"""Exact derivatives against finite differences, for every family and many links."""

import numpy as np
import pytest

from qifsurvey import wgee
from qifsurvey.cov_struct import Autoregressive
from tests.reference import FAMILIES, close, model, same_matrix
from tests.reference.literal import Lagged, derivative

# The reference panel is small for these models, which does not matter here.
pytestmark = pytest.mark.filterwarnings("ignore:The .* moments are many")

STRUCTURES = pytest.mark.parametrize(
    "structure",
    [
        "independence",
        "exchangeable",
        "ar1",
        "unstructured",
        pytest.param(Lagged(), id="lagged"),
    ],
)


def estimate_of(family, **options):
    return model(family, terms="x + z", **options).fit()._estimate


def check_derivatives(estimate):
    # Away from the estimate, so that no term vanishes.
    at, scale = estimate.equations.at, estimate.equations.unit
    theta = estimate.theta + scale * np.array([0.03, -0.02, 0.04])
    close(
        at(theta).gradient,
        derivative(lambda t: at(t).loss / 2, theta, 1e-5 * scale),
        1e-6,
        1e-8,
    )
    same_matrix(
        at(theta).hessian, derivative(lambda t: at(t).gradient, theta, 1e-5 * scale), 1e-5
    )


def check_influence(estimate):
    influence = estimate.influence()
    direction = np.random.default_rng(0).normal(size=influence.shape[1])
    moved = derivative(lambda t: estimate.refit(np.exp(t * direction)), np.zeros(1), 1e-3)
    errors = np.linalg.norm(influence, axis=1)
    close(influence @ direction / errors, moved[:, 0] / errors, 0, 1e-4)


@STRUCTURES
@pytest.mark.parametrize("family", FAMILIES)
def test_gradient_hessian_and_influence(family, structure):
    estimate = estimate_of(family, cov_struct=structure)
    check_derivatives(estimate)
    check_influence(estimate)


@pytest.mark.parametrize("family", ["poisson", "probit"])
def test_with_weights_that_vary_by_wave(family):
    estimate = estimate_of(family, rows="varying")
    check_derivatives(estimate)
    check_influence(estimate)


@pytest.mark.parametrize(
    ("family", "structure"),
    [("binomial", "independence"), ("gaussian", Autoregressive(correlation=0.4))],
)
def test_gee_influence_where_the_expected_jacobian_is_the_observed(family, structure):
    check_influence(estimate_of(family, make=wgee, cov_struct=structure))
