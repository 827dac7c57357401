import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from pandas.testing import assert_frame_equal

from qifsurvey.datasets import _systematic_sample, panel_survey

FIXED = ["stratum", "psu", "weight", "age", "female", "region", "education", "smoker"]
VARYING = ["employed", "income", "exercise", "days", "poor_health", "visits", "wellbeing"]
TERMS = "age + female + region + education + smoker + employed + income + exercise + wave"
MODELS = {
    "poor_health": (
        sm.families.Binomial(),
        {"Intercept": -2.2, "age": 0.03, "smoker": 0.7, "employed": -0.5},
    ),
    "visits": (
        sm.families.Poisson(),
        {"Intercept": -5.5, "age": 0.012, "female": 0.25, "smoker": 0.3},
    ),
    "wellbeing": (
        sm.families.Gaussian(),
        {"Intercept": 60, "age": -0.1, "smoker": -3, "employed": 4, "income": 0.08},
    ),
}


@pytest.fixture(scope="module")
def large():
    return panel_survey(1, n_strata=300).dropna()


@pytest.fixture(scope="module", params=MODELS)
def fit(request, large):
    return sm.GLM.from_formula(
        f"{request.param} ~ {TERMS}",
        large,
        family=MODELS[request.param][0],
        var_weights=large["weight"] / large["weight"].mean(),
        exposure=large["days"] if request.param == "visits" else None,
    ).fit()


def variances(fit, *clusters):
    """The coefficients' sandwich variances, with the given columns naming a cluster."""
    model = fit.model
    influence = model.score_obs(fit.params, scale=1) @ fit.normalized_cov_params.to_numpy()
    influence = pd.DataFrame(influence, model.data.frame.index, fit.params.index)
    return influence.groupby([model.data.frame[c] for c in clusters]).sum().pow(2).sum()


def test_a_weighted_fit_recovers_the_documented_model(fit):
    error = fit.params.sub(pd.Series(MODELS[fit.model.endog_names][1]), fill_value=0)
    assert (error / np.sqrt(variances(fit, "stratum", "psu"))).abs().lt(4).all()


def test_respondents_are_less_healthy_than_the_population(fit, large):
    by_psu = fit.resid_response.groupby([large["stratum"], large["psu"]]).mean()
    sign = -1 if fit.model.endog_names == "wellbeing" else 1
    assert sign * by_psu.mean() > 8 * by_psu.sem()


def test_correlation_within_persons(fit, large):
    r = large.assign(r=fit.resid_response / np.sqrt(fit.family.variance(fit.mu)))
    r = r.pivot(index=["person", "weight"], columns="wave", values="r").dropna()
    covariance = np.cov(r.T, aweights=r.index.get_level_values("weight"))
    pairs = covariance[np.triu_indices(4, 1)] / np.diag(covariance).mean()
    assert np.all((pairs > 0.4) & (pairs < 0.5))


def test_psus_inflate_the_variance_of_person_level_coefficients(fit):
    inflation = variances(fit, "stratum", "psu") / variances(fit, "person")
    assert inflation[["age", "female", "smoker"]].between(1.25, 2.5).all()


def test_systematic_sampling_has_the_stated_probabilities():
    chance, repeats = np.array([0.1, 0.5, 0.2, 0.9, 0.3]), 20_000
    drawn = _systematic_sample(np.random.default_rng(0), np.tile(chance, (repeats, 1)))
    assert (drawn.sum(axis=1) == 2).all()
    assert drawn.mean(axis=0) == pytest.approx(chance, abs=4 * np.sqrt(0.25 / repeats))


def test_layout():
    data = panel_survey()
    assert list(data) == ["person", "wave", *FIXED, *VARYING]
    assert not data.duplicated(["person", "wave"]).any()
    assert (data.groupby("person")[FIXED].nunique() == 1).all(axis=None)
    assert data[["region", "education"]].nunique().tolist() == [4, 3]
    assert set(data["psu"]) == {1, 2, 3}
    assert data.query("wave == 1").groupby(["stratum", "psu"]).size().tolist() == [25] * 90


def test_what_is_missing():
    data = panel_survey()
    assert data.columns[data.isna().any()].tolist() == ["income"]
    assert 0.01 < data["income"].isna().mean() < 0.03
    assert (np.diff(data.groupby("wave").size()) < 0).all()
    assert (data.groupby("person")["wave"].diff() > 1).any()


def test_wide_and_long_agree():
    long, wide = panel_survey(2), panel_survey(2, wide=True)
    assert wide["person"].is_unique
    stacked = pd.wide_to_long(wide, VARYING, i="person", j="wave", sep="_")
    stacked = stacked.dropna(subset=VARYING, how="all").sort_index().reset_index()
    assert_frame_equal(stacked[long.columns], long, check_dtype=False)


def test_the_seed_decides_the_data():
    assert_frame_equal(panel_survey(n_strata=2), panel_survey(0, n_strata=2))
    assert not panel_survey(n_strata=2).equals(panel_survey(1, n_strata=2))


def test_the_smallest_survey():
    assert len(panel_survey(wide=True, n_strata=1, psus_per_stratum=1, persons_per_psu=1)) == 1


@pytest.mark.parametrize(
    ("name", "value"),
    [("n_strata", 0), ("psus_per_stratum", 2.5), ("persons_per_psu", "9"), ("wide", "no")],
)
def test_bad_arguments(name, value):
    with pytest.raises(ValueError, match=f"{name} must be"):
        panel_survey(**{name: value})
