import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from qifsurvey.inference.chisquare import tail


def paired_tail(x, weights):
    """The exact tail when each weight occurs twice, which makes its terms exponential."""
    with mpmath.workdps(200):
        exact = [mpmath.mpf(float(w)) for w in weights]
        return float(
            mpmath.fsum(
                mpmath.exp(-x / (2 * w)) * mpmath.fprod(w / (w - v) for v in exact if v != w)
                for w in exact
            )
        )


@pytest.mark.parametrize("df", [1, 2, 3, 7, 20, 150, 2000])
def test_equal_weights_give_a_chi_squared(df):
    x = stats.chi2.isf([0.999, 0.6, 0.5, 0.3, 0.05, 1e-4, 1e-12, 1e-80, 1e-300], df)
    found = [tail(3 * value, np.full(df, 3.0)) for value in [*x, df]]
    assert_allclose(found, stats.chi2.sf([*x, df], df), rtol=1e-10)


@pytest.mark.parametrize("df", [1, 2, 20, 500])
@pytest.mark.parametrize("lower", [1e-3, 1e-8, 1e-14])
def test_probabilities_near_one_are_right_to_rounding(df, lower):
    found = tail(stats.chi2.ppf(lower, df), np.ones(df))
    assert abs(1 - found - lower) < 1e-10 * lower + np.finfo(float).eps


@pytest.mark.parametrize(
    "weights",
    [[1, 0.5], [1, 1e-12], [1, 1 - 1e-9], np.geomspace(1e-6, 1e6, 25), np.arange(1, 41)],
)
def test_paired_weights_give_a_sum_of_exponentials(weights):
    x = 2 * np.sum(weights) * np.array([1e-9, 1e-3, 0.3, 0.999, 1, 2, 10, 30, 300])
    found = [tail(value, np.repeat(weights, 2)) for value in x]
    assert_allclose(found, [paired_tail(value, weights) for value in x], rtol=1e-10)


@pytest.mark.parametrize("small", [1e-12, 1e-4, 1e-2, 0.3])
@pytest.mark.parametrize("excess", [-1, 0, 5, 60])
def test_one_large_pair_among_many_small_weights(small, excess):
    # Given the small terms the pair's tail is exponential, and averaging it tilts them.
    df = 1998
    x = 2 + small * df + excess
    tilted = stats.chi2.cdf(x * (1 - small) / small, df)
    exact = stats.chi2.sf(x / small, df) + tilted * np.exp(-x / 2 - df / 2 * np.log1p(-small))
    assert_allclose(tail(x, np.r_[1, 1, np.full(df, small)]), exact, rtol=1e-10)


@settings(derandomize=True, database=None, deadline=None, max_examples=100)
@given(
    exponents=st.lists(st.integers(-120, 0), min_size=1, max_size=10, unique=True),
    log_ratio=st.floats(-6, 2),
    log_scale=st.floats(-100, 100),
)
def test_any_paired_weights_on_any_scale(exponents, log_ratio, log_scale):
    weights = 10 ** (np.array(exponents) / 10 + log_scale)
    x = 2 * weights.sum() * 10**log_ratio
    assert_allclose(tail(x, np.repeat(weights, 2)), paired_tail(x, weights), rtol=1e-10)


@pytest.mark.parametrize(
    ("x", "weights", "expected"),
    [
        (0, [1, 2], 1),
        (-3, [1, 2], 1),
        (1e-300, [1e300], 1),
        (1e-33, [1, 1e-300, 1], 1),
        (2500, [1, 0.5], 0),
        (1e300, [1e-300], 0),
        (np.inf, [1], 0),
        (1, [0, 0], 0),
        (1, [], 0),
        (np.nan, [1], np.nan),
        (1, [1, np.nan], np.nan),
    ],
)
def test_extremes_are_quiet(x, weights, expected):
    with np.errstate(all="raise"):
        np.testing.assert_equal(tail(x, weights), expected)


def test_zero_weights_are_ignored():
    assert tail(4, [0, 2, 0, 1]) == tail(4, [2, 1])


@pytest.mark.parametrize("bad", [-1e-3, np.inf])
def test_unusable_weights_are_named(bad):
    with pytest.raises(ValueError, match=f"non-negative, but include {bad}"):
        tail(1, [1, bad])
