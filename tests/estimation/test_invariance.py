"""What should not matter does not."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qifsurvey import wgee, wqif
from tests.reference import PANEL, STRUCTURES, close, model

# The reference panel is small for these models, which does not matter here.
pytestmark = pytest.mark.filterwarnings("ignore:The .* moments are many")

MODELS = st.tuples(
    st.sampled_from([wqif, wgee]),
    st.sampled_from(["gaussian", "binomial", "poisson", "probit"]),
    st.sampled_from(STRUCTURES),
)
SEEDS, POWERS = st.integers(0, 2**32 - 1), st.integers(-9, 9)
few = settings(max_examples=12)


def numbers(choice, data, units=1.0):
    """Everything reported, with the coefficient of x put back in its first units."""
    make, family, structure = choice
    results = model(family, make=make, data=data, cov_struct=structure).fit()
    found = [results.params["x"] * units, results.bse["x"] * units, *results.tvalues[1:]]
    found += [results.score_test("group").statistic, results.get_margeff().tvalues[2]]
    if make is wqif:
        found += [results.n_moments, 1 + results.qif, *results.gof_test().eigenvalues]
    return found


@cache
def expected(choice):
    return numbers(choice, PANEL)


@few
@given(MODELS, SEEDS)
def test_row_order(choice, seed):
    close(numbers(choice, PANEL.sample(frac=1, random_state=seed)), expected(choice))


@few
@given(MODELS, SEEDS, st.booleans())
def test_labels(choice, seed, as_text):
    labels = np.random.default_rng(seed).permutation(1000) - 500
    labels = labels.astype(str) if as_text else labels
    renamed = {name: labels[PANEL[name]] for name in ("person", "stratum", "psu")}
    data = PANEL.assign(wave=1990 + 2 * PANEL["wave"], **renamed)
    close(numbers(choice, data), expected(choice))


@few
@given(MODELS, POWERS)
def test_scale_of_the_weights(choice, power):
    close(numbers(choice, PANEL.assign(weight=PANEL["weight"] * 10.0**power)), expected(choice))


@few
@given(MODELS, POWERS, st.integers(-2000, 2000))
def test_units_of_a_covariate(choice, power, origin):
    data = PANEL.assign(x=(PANEL["x"] + origin) * 10.0**power)
    close(numbers(choice, data, 10.0**power), expected(choice))


@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize("units", [1e-8, 1e8])
def test_units_of_the_response(structure, units):
    data, choice = PANEL.assign(normal=PANEL["normal"] * units), (wqif, "gaussian", structure)
    close(numbers(choice, data, 1 / units), expected(choice))
