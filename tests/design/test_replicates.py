"""The bootstrap and jackknife that are made from strata and PSUs."""

import numpy as np
import pytest

from qifsurvey import wgee, wqif
from tests.reference import PANEL, R, close, model, same_matrix, survey_design


@pytest.mark.parametrize("rows", ["all", "domain", "zeroed", "varying"])
@pytest.mark.parametrize("design", R["designs"])
def test_linear_replicates_reproduce_the_sandwich(design, rows):
    structure = "independence" if rows == "varying" else "exchangeable"
    results = model(rows=rows, design=survey_design(design), cov_struct=structure).fit()
    jackknife = results.get_robustcov_results("jackknife")
    same_matrix(jackknife.cov_params(), results.cov_params(), 1e-10)
    # A variance from 10,000 draws is known to 1.4%.
    bootstrap = results.get_robustcov_results("bootstrap", n_replicates=10_000, seed=0)
    same_matrix(bootstrap.cov_params(), results.cov_params(), 0.06)


@pytest.mark.parametrize("method", ["one-step", "refit"])
@pytest.mark.parametrize("cov_type", ["bootstrap", "jackknife"])
@pytest.mark.parametrize("design", ["count", "adjust", "adjust_fpc", "average", "remove"])
def test_every_method_follows_the_fpc_and_lonely_rules(design, cov_type, method):
    """A mean over PSUs of equal weight is linear, so each method must give the same draws."""
    weights = PANEL["weight"] / PANEL.groupby("unit")["weight"].transform("sum")
    built = model(terms="1", make=wgee, weights=weights, design=survey_design(design))
    options = {"n_replicates": 20} if cov_type == "bootstrap" else {}
    linear, other = (
        built.fit(cov_type=cov_type, cov_kwds={"method": m, "seed": 0, **options})
        for m in ("linear", method)
    )
    # Leaving out or doubling a lonely PSU does change the total weight, by 1 in 24 each.
    tolerance = 0.1 if design.startswith("adjust") else 1e-8
    close(
        other.replicate_params - other.params,
        linear.replicate_params - linear.params,
        tolerance,
        1e-12,
    )


def test_bootstrap_draws_all_but_one_psu_in_each_stratum():
    def draws(design):
        built = model(design=survey_design(design))
        replicates = built.fit(
            cov_type="bootstrap", cov_kwds={"seed": 0}
        )._covariance.replicates
        return np.vstack(list(replicates.batches()))

    psus, plain = PANEL.groupby("unit").first(), draws("nested")
    sizes = psus.groupby("stratum")["psu"].transform("size").to_numpy()
    counts = plain * (sizes - 1) / sizes
    close(counts, counts.round(), 1e-12)
    close(counts @ np.equal.outer(*[psus["stratum"].to_numpy()] * 2) / (sizes - 1), 1)
    close(
        draws("count") - 1, (plain - 1) * np.sqrt(1 - psus["fraction"].to_numpy()), atol=1e-12
    )


@pytest.mark.parametrize("make", [wqif, wgee])
def test_a_jackknife_replicate_is_the_fit_without_its_psu(make):
    structure = "exchangeable" if make is wgee else "independence"
    built = model("binomial", make=make, cov_struct=structure)
    draws = built.fit(cov_type="jackknife", cov_kwds={"method": "refit"}).replicate_params
    weights = PANEL["weight"] * np.where(PANEL["stratum"] == 2, 1.5, 1) * (PANEL["unit"] != 4)
    close(
        draws.iloc[3],
        model("binomial", make=make, cov_struct=structure, weights=weights).fit().params,
    )
