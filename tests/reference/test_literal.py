"""Agreement with the method written out person by person."""

import numpy as np
import pytest
from scipy import stats

from qifsurvey.cov_struct import Autoregressive
from qifsurvey.inference.chisquare import tail
from tests.reference import PANEL, close, model, multipliers, replicate_design, same_matrix
from tests.reference.literal import Lagged, Literal

# The reference panel is small for these models, which does not matter here.
pytestmark = pytest.mark.filterwarnings("ignore:The .* moments are many")

GIVEN = {"no corners": Autoregressive(corners=False), "lagged": Lagged()}
CASES = [
    ("probit", "independence", 0.01),
    ("binomial", "exchangeable", 0.01),
    ("poisson", "ar1", 0.1),
    ("gaussian", "no corners", 0),
    ("log_gamma", "unstructured", 0.01),
    ("cloglog", "lagged", 0.01),
]


class Pair:
    def __init__(self, family, structure, tolerance):
        self.options = {"cov_struct": GIVEN.get(structure, structure), "moment_tol": tolerance}
        self.family, self.results = family, model(family, **self.options).fit()
        self.literal, self.beta = (
            Literal(family, structure, tolerance),
            self.results.params.to_numpy(),
        )
        self.hessian = self.literal.hessian(self.beta)
        # The hypothesis that is tested holds x, the fourth column, a little off its estimate.
        held = self.beta + 1.5 * self.results.bse["x"] * np.eye(5)[3]
        self.free, self.hypothesis = [0, 1, 2, 4], {"x": held[3]}
        self.restricted = self.literal.minimum(held, self.free)


@pytest.fixture(scope="module", params=CASES, ids=str)
def pair(request):
    return Pair(*request.param)


def test_the_panel_has_gaps_and_persons_of_one_row():
    waves = PANEL.groupby("person")["wave"]
    assert set(waves.size()) == {1, 2, 3, 4}
    assert (waves.diff() > 1).any()


def test_estimate_minimises_q_on_the_same_moments(pair):
    assert pair.results.n_moments == len(pair.literal.screen)
    close(pair.results.qif, pair.literal.q(pair.beta), atol=1e-12)
    step = np.linalg.solve(pair.hessian, pair.literal.gradients(pair.beta)())
    close(step, 0, atol=1e-7)
    assert np.linalg.eigvalsh(pair.hessian)[0] > 0


def test_information_criteria(pair):
    q = pair.literal.q(pair.beta)
    close([pair.results.aic, pair.results.bic], [q + 10, q + 5 * np.log(pair.literal.n)])


def test_sandwich(pair):
    influence = pair.literal.gradient_by_weight(pair.beta) @ np.linalg.inv(pair.hessian)
    same_matrix(pair.results.cov_params(), pair.literal.variance(influence), 1e-5)


@pytest.mark.filterwarnings("ignore:The asymptotic standard error")
def test_asymptotic(pair):
    literal, d = pair.literal, pair.literal.jacobian(pair.beta)
    solved = np.linalg.solve(literal.moments(pair.beta)[1], d)
    bread = np.linalg.solve(d.T @ solved, solved.T)
    expected = bread @ literal.moment_variance(pair.beta) @ bread.T
    same_matrix(pair.results.get_robustcov_results("asymptotic").cov_params(), expected)


@pytest.mark.filterwarnings("ignore:The one-step standard error")
def test_one_step(pair):
    def step(factors):
        (g, c), d = (f(pair.beta, factors) for f in (literal.moments, literal.jacobian))
        return -np.linalg.solve(d.T @ np.linalg.solve(c, d), d.T @ np.linalg.solve(c, g))

    literal = pair.literal
    built = model(pair.family, design=replicate_design("fay"), **pair.options)
    draws = built.fit(cov_kwds={"method": "one-step"}).replicate_params - pair.beta
    for k in (1, 7):
        close(
            draws.iloc[k], step(multipliers("fay")[literal.persons.index, k]) - step(1), 0, 1e-7
        )


def test_refits_minimise_q_on_the_full_samples_moments(pair):
    built = model(pair.family, design=replicate_design("jk1"), **pair.options)
    draw = built.fit(cov_kwds={"method": "refit"}).replicate_params.to_numpy()[5]
    factors = multipliers("jk1")[pair.literal.persons.index, 5]
    close(np.linalg.solve(pair.hessian, pair.literal.gradients(draw)(factors)), 0, atol=1e-7)


def test_goodness_of_fit(pair):
    literal, test = pair.literal, pair.results.gof_test()
    form = np.linalg.inv(literal.moments(pair.beta)[1]) - literal.projection(pair.beta)
    weights = literal.eigenvalues(pair.beta, form)
    assert test.df == len(weights) == len(literal.screen) - 5
    close(test.eigenvalues, weights)
    close(test.pvalue, tail(literal.q(pair.beta), weights) if test.df else np.nan)


@pytest.mark.filterwarnings("ignore:The ratio statistic varies")
def test_ratio(pair):
    literal, test = pair.literal, pair.results.qif_ratio_test(pair.hypothesis)
    form = literal.projection(pair.beta) - literal.projection(pair.beta, pair.free)
    weights, rise = (
        literal.eigenvalues(pair.beta, form),
        literal.q(pair.restricted) - literal.q(pair.beta),
    )
    close(test.statistic, rise)
    close(test.eigenvalues, weights)
    close(test.pvalue, stats.chi2.sf(rise / weights[0], 1))


def test_score(pair):
    if pair.results.n_moments == len(pair.results.params):
        pytest.skip("with no extra moment it is the score test of GEE, checked elsewhere")
    literal, free, test = pair.literal, pair.free, pair.results.score_test(pair.hypothesis)
    hessian, by_weight = (
        literal.hessian(pair.restricted),
        literal.gradient_by_weight(pair.restricted),
    )
    absorbed = np.linalg.solve(hessian[np.ix_(free, free)], hessian[free, 3])
    variance = literal.variance(by_weight[:, [3]] - by_weight[:, free] @ absorbed[:, None])
    statistic = literal.gradients(pair.restricted)()[3] ** 2 / variance[0, 0]
    close([test.statistic, test.pvalue], [statistic, stats.f.sf(statistic, 1, 16)], 1e-5)


@pytest.mark.parametrize("tolerance", [0, 0.01, 0.3])
@pytest.mark.parametrize("structure", ["exchangeable", "ar1"])
def test_screening_with_wave_dummies(structure, tolerance):
    literal = Literal("binomial", structure, tolerance, "C(wave) + z")
    built = model("binomial", terms="C(wave) + z", cov_struct=structure, moment_tol=tolerance)
    results = built.fit()
    assert results.n_moments == len(literal.screen)
    close(results.qif, literal.q(results.params.to_numpy()))
