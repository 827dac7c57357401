"""The solutions are minima of an objective computed independently."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from qifsurvey import wgee, wqif
from qifsurvey.cov_struct import Autoregressive
from qifsurvey.selection.penalties import read_penalty
from tests.selection import reference as ref

# A large alpha drops true columns, and the results say that the model then fits badly.
pytestmark = pytest.mark.filterwarnings("ignore:The moments fit so badly")

PENALTIES = ["scad", "mcp", "lasso", "adaptive_lasso"]
FACTORS = "y ~ x1 + C(f) + x3 + x4 + I(3 * x5) + C(h)"


class Conditions:
    """The first-order conditions of a model of FACTORS, in the coefficients themselves."""

    def __init__(self, logistic, sample, estimator):
        if estimator is wqif:
            structure = Autoregressive(corners=False)
            self.model = logistic(FACTORS, cov_struct=structure, moment_tol=0)
        else:
            self.model = logistic(FACTORS, wgee)
        full = self.model.fit()
        self.full = full.params.to_numpy()
        if estimator is wqif:
            objective = ref.Logistic.of(sample, self.model.exog, ref.ADJACENT)
            self.gradient = objective.gradient
            self.curvature = objective.leading_terms(self.full)[1]
        else:
            inverse = np.linalg.inv(np.where(ref.LAG, full.dep_params, 1))
            objective = ref.Logistic.of(sample, self.model.exog, [inverse])
            self.gradient = lambda beta: -objective.g(beta) / full.scale
            self.curvature = objective.fisher(self.full) / full.scale

    def violation(self, beta, alpha, groups, penalty="scad", standardize=True, a=None):
        gradient, spread = self.gradient(beta), np.linalg.inv(self.curvature)
        worst = np.abs(np.delete(gradient, np.concatenate(groups))).max()
        for group in groups:
            root = np.eye(len(group))
            if standardize:
                root = np.linalg.cholesky(0.3 * spread[np.ix_(group, group)])
            b, pull = np.linalg.solve(root, beta[group]), gradient[group] @ root
            size, level = np.linalg.norm(b), alpha * np.sqrt(len(group))
            if penalty == "adaptive_lasso":
                level /= np.linalg.norm(np.linalg.solve(root, self.full[group]))
            if size:
                gap = np.linalg.norm(pull + ref.slope(penalty, size, level, a) * b / size)
            else:
                gap = np.linalg.norm(pull) - level
            worst = max(worst, gap)
        return worst


TERMS = [[1, 2], [3, 4], [5], [6], [7], [8]]


@pytest.fixture(scope="module", params=[wqif, wgee], ids=["qif", "gee"])
def conditions(request, logistic, sample):
    return Conditions(logistic, sample, request.param)


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("penalty", PENALTIES)
def test_optimality_along_the_path(conditions, penalty, standardize):
    options = {"penalty": penalty, "standardize": standardize}
    results = conditions.model.fit_regularized(**options)
    path, names = results.path, results.params.index
    assert path.converged.all()
    assert conditions.violation(results.params.values, results.alpha, TERMS, **options) < 1e-7
    for alpha, beta in zip(path.alpha[::3], path[names].values[::3], strict=True):
        assert conditions.violation(beta, alpha, TERMS, **options) < 3e-5

    # The grid runs from the intercept alone to the full fit, and stops there.
    assert path.df[0] == 1 < path.df[1]
    assert_allclose(path[names].iloc[-1], conditions.full, atol=1e-7)
    assert_array_equal((path[names] != 0).sum(axis=1), path.df)


@pytest.mark.parametrize(
    ("options", "groups"),
    [
        ({"by_term": False}, [[j] for j in range(1, 9)]),
        ({"unpenalized": ["C(h)", "x4"]}, [[1, 2], [5], [6], [8]]),
        ({"unpenalized": "C(h)[T.1]"}, [[1, 2], [4], [5], [6], [7], [8]]),
        ({"a": 8}, TERMS),
        ({"penalty": "mcp", "a": 1.5}, TERMS),
    ],
)
@pytest.mark.parametrize("alpha", [0.02, 0.07, 0.13])
def test_optimality_with_options(conditions, options, groups, alpha):
    results = conditions.model.fit_regularized(alpha=alpha, **options)
    shape = {key: options[key] for key in options.keys() & {"penalty", "a"}}
    assert results.alpha == alpha
    assert conditions.violation(results.params.values, alpha, groups, **shape) < 1e-7


def test_the_conditions_notice_a_wrong_answer(conditions):
    beta = conditions.model.fit_regularized("lasso", 0.03).params.values
    assert conditions.violation(beta, 0.04, TERMS, "lasso") > 5e-3


@pytest.mark.parametrize(
    ("structure", "matrices"), [("exchangeable", ref.EXCHANGEABLE), ("ar1", ref.AR1)]
)
def test_agrees_with_the_papers_iteration(logistic, sample, structure, matrices):
    model = logistic(cov_struct=structure, moment_tol=0)
    objective, start = ref.Logistic.of(sample, model.exog, matrices), model.fit().params
    for alpha in [0.03, 0.08, 0.15]:
        ours = model.fit_regularized(alpha=alpha, standardize=False).params
        literal = ref.papers_iteration(objective, start, alpha)
        assert_array_equal(ours == 0, literal == 0)
        assert_allclose(ours, literal, atol=1e-4)


def test_a_grid_gives_what_each_alpha_gives_alone(logistic):
    model, grid = logistic(), [0.12, 0.02, 0.06, 0.061, 0.5]
    path = model.fit_regularized(alpha=grid).path.set_index("alpha")
    assert list(path.index) == sorted(grid, reverse=True)
    for alpha in grid:
        alone = model.fit_regularized(alpha=alpha).params
        assert_allclose(path.loc[alpha, alone.index].astype(float), alone, atol=1e-4)


def test_factors_enter_whole_unless_told_otherwise(logistic):
    model, pair = logistic(FACTORS), ["C(f)[T.1]", "C(f)[T.2]"]
    whole, apart = (model.fit_regularized(by_term=flag).path[pair] for flag in [True, False])
    assert set((whole != 0).sum(axis=1)) == {0, 2}
    assert set((apart != 0).sum(axis=1)) == {0, 1, 2}


def test_the_reference_level_does_not_matter(logistic):
    first = logistic(FACTORS).fit_regularized("lasso", 0.03)
    last = logistic(FACTORS.replace("C(f)", "C(f, Treatment(2))")).fit_regularized(
        "lasso", 0.03
    )
    assert "C(f)[T.1]" in first.selected
    assert_allclose(first.fittedvalues, last.fittedvalues, atol=1e-8)


@given(st.sampled_from(PENALTIES), st.floats(0.01, 5), st.floats(0.01, 1))
def test_a_penalty_is_the_integral_of_its_slope(name, size, level):
    shape, grid = read_penalty(name, None), np.linspace(0, size, 20001)
    slopes = np.broadcast_to(ref.slope(name, grid, level), grid.shape)
    assert_allclose(shape.slope(grid, level), slopes, atol=1e-12)
    assert_allclose(shape.value(size, level), slopes.mean() * size, rtol=0.01)
    assert_allclose(shape.bend(grid, level).mean() * size, slopes[-1] - level, atol=1e-3)
