"""The tables of a fit's summary."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from statsmodels.genmod import families

from qifsurvey.models.tables import Table, estimates_table

Facts: TypeAlias = list[tuple[str, str]]


def model_facts(results: Any, response: str) -> Facts:
    model, covariance = results.model, results._covariance
    facts = [
        ("Dep. variable", response),
        ("Family", type(model.family).__name__),
        ("Link", type(model.family.link).__name__),
        ("Structure", model.cov_struct._name),
        ("Covariance", covariance.label),
        ("Converged", "yes" if results.converged else "NO"),
    ]
    if covariance.settings:
        facts.insert(-1, ("Replicates", f"{covariance.settings['n_replicates']:,}"))
    return facts


def data_facts(model: Any) -> Facts:
    data, design = model._description, model._facts
    counts = {
        "Persons": data.n_persons,
        "Rows used": data.n_rows,
        "Rows dropped": sum(data.dropped.values()),
        "Waves": data.n_waves,
        "Strata": design.n_strata,
        "PSUs": design.n_psu,
        "Design df": design.df,
    }
    return [(name, f"{count:,.10g}") for name, count in counts.items() if count is not None]


def data_notes(model: Any) -> list[str]:
    data, notes = model._description, []
    if data.event is not None:
        notes.append(f"The event is {data.response} = {data.event}.")
    dropped = [f"{count:,} {reason}" for reason, count in data.dropped.items() if count]
    if dropped:
        notes.append(f"Rows dropped: {'; '.join(dropped)}.")
    if not data.weighted:
        notes.append("No weights were given, so all persons count equally.")
    return notes + data.notes + model._facts.notes + model._notes


def coefficient_table(
    results: Any, names: Sequence[str], alpha: float, exponentiate: bool
) -> Table:
    params, errors = np.asarray(results.params), np.asarray(results.bse)
    limits, heading = np.asarray(results.conf_int(alpha)), "coef"
    if len(names) != len(params):
        raise ValueError(f"xname needs {len(params)} names, one for each coefficient.")
    if exponentiate:
        heading = ratio_name(results.model.family)
        params, limits = np.exp(params), np.exp(limits)
        errors = params * errors
    columns = [
        params,
        errors,
        np.asarray(results.tvalues),
        np.asarray(results.pvalues),
        *limits.T,
    ]
    shown = results._kept
    names = [name for name, show in zip(names, shown, strict=True) if show]
    return estimates_table(names, heading, [c[shown] for c in columns], results.use_t, alpha)


def ratio_name(family: families.Family) -> str:
    """What the exponential of a coefficient is called."""
    inverse, links = type(family.link).inverse, families.links
    if inverse is links.Logit.inverse:
        return "odds ratio"
    if inverse is links.CLogLog.inverse:
        return "hazard ratio"
    if inverse is not links.Log.inverse:
        raise ValueError(
            f"Under the {type(family.link).__name__} link, exponentiated coefficients are no "
            "ratios. Leave out exponentiate, or use get_margeff()."
        )
    if isinstance(family, families.Poisson | families.NegativeBinomial):
        return "rate ratio"
    return "risk ratio" if isinstance(family, families.Binomial) else "mean ratio"
