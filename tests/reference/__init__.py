"""The panel that generate.R makes, and what R computes from it."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from qifsurvey import ReplicateDesign, SurveyDesign, wqif

HERE = Path(__file__).parent
R = json.loads((HERE / "results.json").read_text())
PANEL = pd.read_csv(HERE / "panel.csv")
PANEL["fraction"] = PANEL.groupby("stratum")["psu"].transform("max") / PANEL["count"]
PANEL["narrow"] = 2 + PANEL["positive"]  # keeps 1 / mean**2 well away from zero
PERSONS = PANEL.drop_duplicates("person").set_index("person")
NESTED = SurveyDesign(strata="stratum", psu="psu")
STRUCTURES = ["independence", "exchangeable", "ar1", "unstructured"]

# Each family with the response that suits it.
FAMILIES = {
    "gaussian": ("normal", families.Gaussian()),
    "binomial": ("binary", families.Binomial()),
    "poisson": ("events", families.Poisson()),
    "gamma": ("positive", families.Gamma(links.InversePower())),
    "probit": ("binary", families.Binomial(links.Probit())),
    "cloglog": ("binary", families.Binomial(links.CLogLog())),
    "cauchit": ("binary", families.Binomial(links.Cauchy())),
    "log_gamma": ("positive", families.Gamma(links.Log())),
    "identity_gamma": ("positive", families.Gamma(links.Identity())),
    "log_gaussian": ("positive", families.Gaussian(links.Log())),
    "root_poisson": ("events", families.Poisson(links.Sqrt())),
    "inverse_gaussian": ("narrow", families.InverseGaussian()),
    "negative_binomial": ("events", families.NegativeBinomial(alpha=0.7)),
    "tweedie": ("events", families.Tweedie(var_power=1.5)),
}
KINDS = {
    "bootstrap": {},
    "mean_bootstrap": {"kind": "bootstrap", "bootstrap_average": 5},
    "brr": {},
    "fay": {"fay": 0.3},
    "jk1": {},
    "jkn": {
        "rscales": 1
        - 1
        / PANEL.groupby("unit")["stratum"]
        .first()
        .map(PANEL.groupby("stratum")["psu"].max())
        .to_numpy()
    },
    "sdr": {},
    "other": {"scale": 1 / 8, "rscales": np.tile([0.8, 1.2], 8)},
}


def cases(section):
    """Parametrise a test by the cases of one section of R's results."""
    ids = [
        "-".join(str(v) for v in c.values() if isinstance(v, str | bool)) for c in R[section]
    ]
    return pytest.mark.parametrize("case", R[section], ids=ids)


def weight_of(rows):
    return rows if rows in ("zeroed", "varying") else "weight"


def model(family="gaussian", rows="all", *, make=wqif, data=PANEL, terms=None, **options):
    """The model that R fitted, unless `terms` or `options` say otherwise."""
    response, law = FAMILIES[family]
    terms = terms or f"group + {'holed' if rows == 'missing' else 'x'} + z"
    defaults = {
        "groups": "person",
        "time": "wave",
        "weights": weight_of(rows),
        "design": NESTED,
        "family": law,
        "cov_struct": "independence",
        "exposure": "days" if family == "poisson" else None,
        "subset": "domain" if rows == "domain" else None,
    }
    return make(f"{response} ~ {terms}", data, **defaults | options)


def survey_design(name, **options):
    return SurveyDesign(**dict(R["designs"][name]), **options)


def multipliers(kind):
    """As (rows of the panel, replicates)."""
    values = np.array(R["multipliers"][kind], dtype=float)[PANEL["unit"] - 1]
    if kind == "other":
        values *= 1 + np.sin(np.outer(PANEL["person"], 1 + np.arange(values.shape[1]))) / 20
    return values


def replicate_design(name, rows="all", **options):
    full = multipliers(name) * PANEL[[weight_of(rows)]].to_numpy()
    return ReplicateDesign(full, **{"kind": name} | KINDS[name] | options)


def close(actual, expected, rtol=1e-6, atol=0):
    np.testing.assert_allclose(np.asarray(actual, dtype=float), expected, rtol, atol)


def same_matrix(actual, expected, tolerance=1e-6):
    """Each entry is right, relative to the diagonal entries of its row and column."""
    scales = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    close(actual / scales, expected / scales, 0, tolerance)
