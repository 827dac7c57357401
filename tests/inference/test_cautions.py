"""Samples too thin for a standard error. Any warning that a test does not expect fails it."""

import pytest

from qifsurvey import InferenceWarning
from tests.reference import KINDS, NESTED, PANEL, model, replicate_design

DESIGNS = {"psus": NESTED, **{kind: replicate_design(kind) for kind in KINDS}}


@pytest.mark.parametrize("name", DESIGNS)
def test_a_level_within_two_psus_is_flagged_and_a_scattered_one_is_not(name):
    def fit(level):
        return model(
            terms="x + level", data=PANEL.assign(level=level * 1), design=DESIGNS[name]
        ).fit()

    with pytest.warns(
        InferenceWarning, match="of 'level' rests in effect on fewer than 5 PSUs"
    ):
        flagged = fit(PANEL["unit"].isin([3, 4]))
    assert "fewer than 5 PSUs" in " ".join(flagged.summary().notes)
    assert "fewer than" not in " ".join(fit(PANEL["person"] % 8 == 0).summary().notes)


def test_a_level_of_three_persons_is_flagged():
    data = PANEL.assign(level=PANEL["person"].isin([5, 50, 150]) * 1)
    with pytest.warns(
        InferenceWarning, match="'level' rests in effect on fewer than 5 persons"
    ):
        model(terms="x + level", data=data, design=None).fit()


def test_an_extreme_weight_is_flagged():
    with pytest.warns(InferenceWarning, match="extreme weights"):
        model(weights=PANEL["weight"].mask(PANEL["person"] == 5, 2000), design=None).fit()


@pytest.mark.filterwarnings("ignore:The estimate of")
def test_many_moments_for_few_persons_are_flagged():
    options = {"subset": PANEL["person"] <= 60, "design": None}
    with pytest.warns(InferenceWarning, match="moments are many"):
        model(cov_struct="ar1", **options).fit()
    assert "moments are many" not in " ".join(model(**options).fit().summary().notes)


def test_few_bootstrap_replicates_are_flagged():
    with pytest.warns(InferenceWarning, match="10 replicates are very noisy"):
        model().fit(cov_type="bootstrap", cov_kwds={"n_replicates": 10})
