import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import expit, ndtri

from qifsurvey.simulation.population import (
    BETA,
    Population,
    _latent_matrices,
    _square_roots,
    population,
)

COLUMNS = [f"x{k}" for k in range(1, 11)]


def residuals(people):
    mean = expit(people.x @ [0.8, -0.7, -0.6, 0, 0, 0, 0, 0, 0, 0])
    return (people.y - mean) / np.sqrt(mean * (1 - mean))


def assert_mean(values, expected):
    """Independent rows must average to `expected`, within four standard errors."""
    assert np.all(np.abs(values.mean(axis=0) - expected) < 4 * stats.sem(values))


def test_default_population():
    people = population(seed=0)
    assert people.x.shape == (30_000, 5, 10)
    assert people.y.shape == (30_000, 5)
    assert set(np.unique(people.y)) == {0, 1}
    assert stats.kstest(people.x[:, 0, 0], stats.uniform(0, 0.8).cdf).pvalue > 1e-4


@pytest.mark.parametrize(("upper", "correlation"), [(0.8, 0.4), (1, 0.4), (3, 0.9)])
def test_means_hold_even_where_the_correlation_cannot(upper, correlation):
    people = population(upper=upper, correlation=correlation, seed=1)
    r = residuals(people)
    assert_mean(r, 0)
    assert_mean(np.einsum("ij,ijk->ik", r, people.x - upper / 2), 0)


@pytest.mark.parametrize(("upper", "correlation"), [(0.8, 0.4), (1, 0.4), (0.8, 0)])
def test_every_pair_of_waves_has_the_correlation(upper, correlation):
    r = residuals(population(60_000, upper=upper, correlation=correlation, seed=2))
    j, k = np.triu_indices(5, 1)
    assert_mean(r[:, j] * r[:, k], correlation)


def test_each_pair_reaches_the_target_or_its_frechet_bound():
    eta = np.array([-1.29, -0.8, -0.21, 0.3, 0.79])
    latent = _latent_matrices(eta[None], 1.0, 0.4)[..., 0]
    for j, k in zip(*np.triu_indices(5, 1), strict=True):
        mean, rho = expit(eta[[j, k]]), latent[j, k]
        both = stats.multivariate_normal(cov=[[1, rho], [rho, 1]]).cdf(ndtri(mean))
        found = (both - mean.prod()) / np.sqrt(np.prod(mean * (1 - mean)))
        bound = np.exp(-abs(eta[j] - eta[k]) / 2)
        assert found == pytest.approx(min(0.4, bound), abs=1e-3)


def test_only_indefinite_matrices_are_changed():
    sound = 0.4 * np.eye(5) + 0.6
    broken = sound.copy()
    broken[0, 1:3] = broken[1:3, 0] = 0.95
    assert np.linalg.eigvalsh(broken)[0] < 0
    roots = _square_roots(np.stack([sound, broken], axis=-1))
    kept, repaired = np.einsum("jli,kli->ijk", roots, roots)
    assert_allclose(kept, sound)
    assert_allclose(np.diag(repaired), 1)
    assert_allclose(repaired, broken, atol=0.1)


def test_draws_follow_the_size_measure():
    # Person i has i positive responses, and covariates that spell out who and when.
    x = np.arange(300.0).reshape(6, 5, 10)
    people = Population(x, np.tri(6, 5, -1, dtype=int))
    n, chance = 20_000, np.arange(1, 7) / 21
    data = people.sample(n, seed=3)
    who, when = (data["x1"] // 50).astype(int), data["wave"] - 1

    assert list(data) == ["draw", "wave", "weight", "y", *COLUMNS]
    assert_array_equal(data["draw"], np.repeat(np.arange(1, n + 1), 5))
    assert who.groupby(data["draw"]).nunique().max() == 1
    assert_array_equal(data[COLUMNS], x[who, when])
    assert_array_equal(data["y"], people.y[who, when])
    assert_allclose(data["weight"], 1 / (n * chance[who]))
    assert stats.chisquare(np.bincount(who[when == 0]), n * chance).pvalue > 1e-4


def test_seeds():
    people = population(50, seed=4)
    assert_array_equal(people.y, population(50, seed=np.random.default_rng(4)).y)
    assert not np.array_equal(people.y, population(50, seed=5).y)
    assert people.sample(9, 6).equals(people.sample(9, np.random.SeedSequence(6)))
    assert not people.sample(9, 6).equals(people.sample(9, 7))


def test_the_truth_cannot_be_overwritten():
    with pytest.raises(ValueError, match="read-only"):
        BETA[0] = 0


@pytest.mark.parametrize(
    ("name", "value"),
    [("size", 0), ("size", 2.5), ("upper", 0), ("correlation", 1), ("correlation", -0.1)],
)
def test_bad_arguments(name, value):
    with pytest.raises(ValueError, match=f"{name} must be"):
        population(**{name: value})


def test_bad_sample_size():
    with pytest.raises(ValueError, match="n must be a whole number"):
        population(10, seed=0).sample(0)
