"""A synthetic panel survey whose true models are known."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, ndtr

from qifsurvey._support import Array, check_count, spellchecked

__all__ = ["panel_survey"]

_WAVES = 4
_REGIONS = np.array(["north", "east", "south", "west"])
_EDUCATION = np.array(["primary", "secondary", "tertiary"])
_RESIDENTS_PER_RESPONDENT = 8
_PSU_SHARE = 0.17  # of the variance of the person effect


@spellchecked
def panel_survey(
    seed: Any = 0,
    *,
    wide: bool = False,
    n_strata: int = 30,
    psus_per_stratum: int = 3,
    persons_per_psu: int = 25,
) -> pd.DataFrame:
    """Generate a four-wave health survey with strata, clusters and informative weights.

    Parameters
    ----------
    seed : optional
        Anything that `numpy.random.default_rng` takes.
    wide : bool
        Give a row for each person, not for each interview. The columns that change over
        time become ``poor_health_1`` to ``poor_health_4`` and so on, with NaN at missed
        waves, ready for ``pandas.wide_to_long(..., sep="_")``.
    n_strata : int
        The number of strata. Each lies in one region, so all regions appear from 4 up.
    psus_per_stratum : int
        The number of primary sampling units (PSUs) drawn in each stratum.
    persons_per_psu : int
        The number of persons drawn in each PSU.

    Returns
    -------
    DataFrame
        ===============  ==========================================================
        ``person``       identifier, from 1
        ``wave``         1 to 4
        ``stratum``      1 to `n_strata`
        ``psu``          1 to `psus_per_stratum`, starting again in each stratum
        ``weight``       one over the person's probability of selection
        ``age``          years, at wave 1
        ``female``       0 or 1
        ``region``       north, east, south or west
        ``education``    primary, secondary or tertiary
        ``smoker``       0 or 1; this and the four above do not change over time
        ``employed``     0 or 1
        ``income``       thousands a year; about 2% are missing
        ``exercise``     hours a week
        ``days``         the length of the period in which visits were counted
        ``poor_health``  outcome, 0 or 1
        ``visits``       outcome, a count
        ``wellbeing``    outcome, continuous
        ===============  ==========================================================

    Notes
    -----
    These marginal models hold exactly in the population::

        logit E[poor_health] = -2.2 + 0.03 age + 0.7 smoker - 0.5 employed
        log E[visits]        = log(days) - 5.5 + 0.012 age + 0.25 female + 0.3 smoker
        E[wellbeing]         = 60 - 0.1 age - 3 smoker + 4 employed + 0.08 income

    Every other coefficient is zero, and the covariates are exogenous: the means are the
    same given a person's covariates at all waves. ``visits`` is Poisson, and
    ``wellbeing`` is normal with standard deviation 10.

    A Gaussian copula ties the outcomes to one person effect, so that each outcome's
    residuals have an exchangeable correlation of about 0.45. Persons in one PSU share part
    of that effect, the more so the more alike they are. Those whom it makes less healthy
    are up to four times as likely to be drawn, so a fit without the weights is biased,
    above all in its intercept.

    Everyone answers at wave 1. Later, persons drop out, smokers and the young more often,
    or skip a wave completely at random. Neither disturbs the models above.

    Examples
    --------
    >>> from qifsurvey.datasets import panel_survey
    >>> panel_survey(wide=True).shape
    (2250, 37)
    """
    shape = (
        check_count("n_strata", n_strata, 1),
        check_count("psus_per_stratum", psus_per_stratum, 1),
        check_count("persons_per_psu", persons_per_psu, 1),
    )
    if not isinstance(wide, bool | np.bool_):
        raise ValueError(f"wide must be True or False, not {wide!r}.")
    rng = np.random.default_rng(seed)

    persons, frailty = _draw_persons(rng, *shape)
    answers = _covariates(rng, persons)
    answers |= _outcomes(rng, persons, answers, frailty)
    answers["income"][rng.random((_WAVES, len(persons))) < 0.02] = np.nan
    present = _attendance(rng, persons)

    if wide:
        return persons.assign(
            **{
                f"{name}_{wave + 1}": np.where(present[wave], values[wave], np.nan)
                for name, values in answers.items()
                for wave in range(_WAVES)
            }
        )
    who, when = np.nonzero(present.T)
    long = persons.iloc[who].reset_index(drop=True)
    long.insert(1, "wave", when + 1)
    return long.assign(**{name: values[when, who] for name, values in answers.items()})


def _draw_persons(
    rng: np.random.Generator, n_strata: int, n_psus: int, n_persons: int
) -> tuple[pd.DataFrame, Array]:
    """The respondents, and their person effects, which are N(0, 1) in the population."""
    shape = (n_strata, n_psus, _RESIDENTS_PER_RESPONDENT * n_persons)
    age = rng.integers(18, 81, shape)
    female = rng.binomial(1, 0.51, shape)
    education = rng.choice(3, shape, p=[0.25, 0.45, 0.3])
    smoker = rng.binomial(1, 0.35 - 0.08 * education)

    # PSUs differ in their slopes too: a shift alone would leave the slopes' design effects
    # near 1. Directions of unit length keep the effect N(0, 1) whatever the covariates.
    traits = np.stack(
        [np.ones(shape), (age - 49) / 18, 2 * female - 1, 2.3 * smoker - 0.6, education - 1]
    )
    slopes = rng.standard_normal((len(traits), n_strata, n_psus, 1))
    shared = (slopes * traits).sum(axis=0) / np.linalg.norm(traits, axis=0)
    frailty = _blend(rng, shared, _PSU_SHARE, shape)

    measure = 1 + 3 * expit(1.5 * frailty)
    chance = n_persons * measure / measure.sum(axis=2, keepdims=True)
    drawn = _systematic_sample(rng, chance)
    stratum, psu, _ = np.nonzero(drawn)
    # The PSUs at hand stand for a simple random sample, at a rate that varies by stratum.
    psu_weight = rng.integers(80, 161, n_strata)

    persons = pd.DataFrame(
        {
            "person": np.arange(1, stratum.size + 1),
            "stratum": stratum + 1,
            "psu": psu + 1,
            "weight": psu_weight[stratum] / chance[drawn],
            "age": age[drawn],
            "female": female[drawn],
            "region": _REGIONS[stratum % _REGIONS.size],
            "education": _EDUCATION[education[drawn]],
            "smoker": smoker[drawn],
        }
    )
    return persons, frailty[drawn]


def _systematic_sample(rng: np.random.Generator, chance: Array) -> Array:
    """A fixed-size sample along the last axis, with inclusion probabilities `chance`."""
    start = rng.random((*chance.shape[:-1], 1))
    return np.diff(np.floor(start + chance.cumsum(axis=-1)), prepend=0) > 0


def _blend(
    rng: np.random.Generator, common: Array, share: float, shape: tuple[int, ...]
) -> Array:
    """Standard normal variables that owe `share` of their variance to `common`."""
    return np.sqrt(share) * common + np.sqrt(1 - share) * rng.standard_normal(shape)


def _covariates(rng: np.random.Generator, persons: pd.DataFrame) -> dict[str, Array]:
    """The time-varying covariates, by wave and person. None sees the person effect."""
    shape = (_WAVES, len(persons))

    def persistent(share: float) -> Array:
        return _blend(rng, rng.standard_normal(len(persons)), share, shape)

    age = persons["age"].to_numpy()
    schooling = pd.Categorical(persons["education"], _EDUCATION).codes
    employment_rate = expit(1.2 + 0.3 * schooling - ((age - 42) / 20) ** 2)
    employed = (ndtr(persistent(0.6)) < employment_rate).astype(int)
    income = np.exp(3 + 0.25 * schooling + 0.4 * employed + 0.4 * persistent(0.7))
    return {
        "employed": employed,
        "income": income.round(1),
        "exercise": np.exp(0.9 + 0.6 * persistent(0.5)).round(1),
        "days": rng.integers(180, 366, shape),
    }


def _outcomes(
    rng: np.random.Generator, persons: pd.DataFrame, x: dict[str, Array], frailty: Array
) -> dict[str, Array]:
    age, female, smoker = persons[["age", "female", "smoker"]].to_numpy().T
    risk = expit(-2.2 + 0.03 * age + 0.7 * smoker - 0.5 * x["employed"])
    rate = np.exp(-5.5 + 0.012 * age + 0.25 * female + 0.3 * smoker)
    level = 60 - 0.1 * age - 3 * smoker + 4 * x["employed"] + 0.08 * x["income"]

    # The coarser the outcome, the more latent correlation it needs to show about 0.45.
    illness, demand, distress = (
        _blend(rng, frailty, share, risk.shape) for share in (0.68, 0.48, 0.45)
    )
    return {
        "poor_health": (ndtr(illness) > 1 - risk).astype(int),
        "visits": stats.poisson.ppf(ndtr(demand), rate * x["days"]).astype(int),
        "wellbeing": (level - 10 * distress).round(2),
    }


def _attendance(rng: np.random.Generator, persons: pd.DataFrame) -> Array:
    """Whether each person answers at each wave."""
    age, smoker = persons[["age", "smoker"]].to_numpy().T
    shape = (_WAVES, len(persons))
    stays = rng.random(shape) > expit(-2 - 0.015 * age + 0.4 * smoker)
    reached = rng.random(shape) > 0.04
    stays[0] = reached[0] = True
    return np.logical_and.accumulate(stays) & reached
