"""Plots of fitted models. Each takes ``ax`` and returns its matplotlib Figure."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from qifsurvey._support import (
    Array,
    axes,
    check_choice,
    listed,
    nearest,
    plot_text,
    spellchecked,
)
from qifsurvey.inference.diagnostics import MomentDiagnostics
from qifsurvey.models.comparison import StructureComparison
from qifsurvey.models.estimates import Margins
from qifsurvey.models.regularized import RegularizedResults
from qifsurvey.models.results import PanelResults, WeightedQIFResults
from qifsurvey.models.summary import ratio_name

__all__ = [
    "plot_coefficients",
    "plot_margins",
    "plot_moment_diagnostics",
    "plot_path",
    "plot_residual_correlation",
]

_MARKERS = "osD^vP"
_GUIDE = {"color": "0.5", "linewidth": 0.8, "zorder": 1}
_MOST_TICKS = 12
_SMALLEST_P = 1e-12


@spellchecked
def plot_coefficients(
    results: Any,
    terms: str | Sequence[str] | None = None,
    alpha: float = 0.05,
    *,
    exponentiate: bool = False,
    ax: Any = None,
) -> Any:
    """Draw coefficients with their confidence intervals, for one model or several.

    A coefficient that selection dropped is a cross at no effect.

    Parameters
    ----------
    results : results, list, dict or StructureComparison
        The keys of a dict name the models in the legend.
    terms : str or list of str, optional
        The terms or columns to draw, in order. The default is all but the intercept.
    alpha : float
        One minus the confidence level.
    exponentiate : bool
        Draw odds, rate or risk ratios, as the link gives them, on a log scale.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Figure
    """
    fits = _named(results)
    names = _columns([fit.model for fit in fits.values()], terms)
    scale = "coefficient"
    if exponentiate:
        scale = " or ".join(dict.fromkeys(ratio_name(f.model.family) for f in fits.values()))
    series = {}
    for label, fit in fits.items():
        values = np.column_stack([fit.params, fit.conf_int(alpha)])
        values = pd.DataFrame(values, fit.model.exog_names).reindex(names).to_numpy()
        series[label] = np.exp(values) if exponentiate else values
    ax = _forest(series, names, float(exponentiate), ax)
    if exponentiate:
        _ratio_axis(ax)
    ax.set_xlabel(_with_level(scale, alpha))
    responses = dict.fromkeys(fit.model.endog_names for fit in fits.values())
    ax.set_title(plot_text(", ".join(responses)))
    return ax.figure


@spellchecked
def plot_path(results: Any, *, ax: Any = None) -> Any:
    """Draw the coefficients and the tuning criterion against the penalty's level.

    Parameters
    ----------
    results : RegularizedQIFResults or RegularizedGEEResults
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Figure
    """
    _require(results, RegularizedResults, "the results of fit_regularized()")
    return results.plot_path(ax=ax)


@spellchecked
def plot_residual_correlation(results: Any, *, ax: Any = None) -> Any:
    """Draw the weighted correlation of the Pearson residuals of each two waves.

    Even values suggest an exchangeable structure, and values that fade away from
    the diagonal AR(1). The diagonal, and waves that nobody has both of, are blank.

    Parameters
    ----------
    results : results
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Figure
    """
    _require(results, PanelResults, "the results of fit()")
    table = results.residual_correlation()
    if len(table) < 2:
        raise ValueError("A correlation by wave needs two waves, and the data have one.")
    values = np.where(np.eye(len(table), dtype=bool), np.nan, table)
    ax = axes(ax, 5)
    image = ax.imshow(values, cmap="RdBu_r", vmin=-1, vmax=1)
    ax.figure.colorbar(image, ax=ax, label="correlation of Pearson residuals")
    if len(table) <= _MOST_TICKS:
        for i, j in np.argwhere(np.isfinite(values)):
            colour = "white" if abs(values[i, j]) > 0.6 else "black"
            size = "medium" if len(table) < 8 else "x-small"
            text = f"{values[i, j]:.2f}"
            ax.text(j, i, text, ha="center", va="center", color=colour, fontsize=size)
    ticks = np.arange(0, len(table), -(-len(table) // _MOST_TICKS))
    labels = [plot_text(wave) for wave in table.index.astype(str)[ticks]]
    ax.set_xticks(ticks, labels, **_slant(labels))
    ax.set_yticks(ticks, labels)
    ax.set(xlabel="wave", ylabel="wave", title=plot_text(results.model.endog_names))
    return ax.figure


@spellchecked
def plot_margins(margins: Margins, alpha: float = 0.05, *, ax: Any = None) -> Any:
    """Draw marginal effects or predictive margins with their confidence intervals.

    Predictive margins run along their first variable, with a series for each
    combination of the others.

    Parameters
    ----------
    margins : Margins
        From ``get_margeff`` or ``predictive_margins``.
    alpha : float
        One minus the confidence level.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Figure
    """
    _require(margins, Margins, "what get_margeff() or predictive_margins() returns")
    values = np.column_stack([margins.margeff, margins.conf_int(alpha)])
    label = _with_level(margins._heading, alpha)
    if margins.index.names == [None]:
        ax = _forest({"": values}, list(margins.index), 0.0, ax)
        ax.set_xlabel(label)
    else:
        ax = _profiles(values, margins.index, ax)
        ax.set_ylabel(label)
    ax.set_title(plot_text(margins._title))
    return ax.figure


@spellchecked
def plot_moment_diagnostics(results: Any, kind: str = "moments", *, ax: Any = None) -> Any:
    """Draw which of QIF's extra moments fail, or how far they moved the estimates.

    Parameters
    ----------
    results : WeightedQIFResults or MomentDiagnostics
    kind : {"moments", "shifts"}
        "moments" draws the p-value of each term's moments under each basis matrix; a
        longer bar is a clearer failure. "shifts" draws each estimate's distance from
        the independence fit, in that fit's standard errors.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Figure
    """
    check_choice("kind", kind, ["moments", "shifts"])
    found = results.moment_diagnostics() if isinstance(results, WeightedQIFResults) else results
    _require(found, MomentDiagnostics, "the results of a QIF fit, or their diagnostics")
    if found.moments.empty:
        raise ValueError(
            "This fit has no moment beyond the first block, so it is the independence fit "
            "and there is nothing to draw."
        )
    if kind == "shifts":
        return _shifts(found.estimates["shift"], ax).figure
    return _failures(found.moments["pvalue"], ax).figure


def _require(value: object, kind: type, wanted: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"This plot needs {wanted}, not {type(value).__name__}.")


def _named(results: Any) -> Mapping[Any, Any]:
    if isinstance(results, StructureComparison):
        return results.results
    if not isinstance(results, Mapping):
        many = results if isinstance(results, list | tuple) else [results]
        results = {f"model {k}": fit for k, fit in enumerate(many, 1)}
    if not results:
        raise ValueError("There are no results to draw. Pass at least one.")
    for fit in results.values():
        _require(fit, PanelResults, "the results of fit(), or a list or dict of them")
    return results


def _columns(models: Iterable[Any], terms: str | Sequence[str] | None) -> list[str]:
    """The columns that `terms` name in any of the models."""
    known: dict[str, list[str]] = {}
    slopes = []
    for model in models:
        names = model.exog_names
        slopes += [n for j, n in enumerate(names) if j != model._description.intercept]
        members = {n: [j] for j, n in enumerate(names)} | model._formula.terms
        for name, columns in members.items():
            known.setdefault(name, []).extend(names[j] for j in columns)
    wanted = [terms] if isinstance(terms, str) else terms
    if wanted is None:
        wanted = slopes or list(known)
    if not len(wanted):
        raise ValueError("terms is empty. Name a term or a column, or leave it out.")
    for term in wanted:
        if term not in known:
            hint = nearest(term, known) or f" There are {listed(known)}."
            raise ValueError(f"No term or column is named {term!r}.{hint}")
    return list(dict.fromkeys(name for term in wanted for name in known[term]))


def _with_level(quantity: str, alpha: float) -> str:
    return f"{quantity}, with {100 * (1 - alpha):g}% interval"


def _value(level: object) -> str:
    """A missing value makes a 0/1 column float; its levels should still read 0 and 1."""
    return f"{level:.12g}" if isinstance(level, float) else str(level)


def _offsets(count: int, width: float) -> Array:
    """Where each of `count` series sits within a slot of `width`."""
    return (np.arange(count) - (count - 1) / 2) * width / count


def _slant(labels: Sequence[str]) -> dict[str, Any]:
    crowded = len(labels) * max(map(len, labels)) > 48
    return {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if crowded else {}


def _rows(names: Sequence[Any], n_series: int, ax: Any) -> Any:
    """Axes with a labelled row for each name, from the top down."""
    ax = axes(ax, 1.5 + len(names) * (0.2 + 0.1 * n_series))
    ax.set_yticks(range(len(names)), [plot_text(name) for name in names])
    ax.set_ylim(len(names) - 0.5, -0.5)
    for k in range(1, len(names), 2):
        ax.axhspan(k - 0.5, k + 0.5, color="0.5", alpha=0.08, linewidth=0, zorder=0)
    return ax


def _legend(ax: Any, handles: Sequence[Any], labels: Iterable[Any], title: str = "") -> None:
    texts = [plot_text(label) for label in labels]
    place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
    ax.legend(handles, texts, title=plot_text(title), fontsize="small", **place)


def _style(k: int) -> dict[str, Any]:
    return {"color": f"C{k}", "marker": _MARKERS[k % len(_MARKERS)], "markersize": 5}


def _forest(series: Mapping[Any, Array], names: Sequence[str], null: float, ax: Any) -> Any:
    """Each series has an estimate, a lower and an upper limit for each name."""
    ax, handles, crosses = _rows(names, len(series), ax), [], []
    ax.axvline(null, **_GUIDE)
    if ax.get_xscale() == "linear":
        ax.locator_params(axis="x", nbins=7)
    offsets = _offsets(len(series), 0.7)
    for k, values in enumerate(series.values()):
        (middle, low, high), y = values.T, np.arange(len(names)) + offsets[k]
        dropped = np.isnan(low) & (middle == null)
        ax.hlines(y, low, high, color=f"C{k}")
        handles += ax.plot(np.where(dropped, np.nan, middle), y, linestyle="", **_style(k))
        if dropped.any():
            crosses += ax.plot(middle[dropped], y[dropped], "x", color=f"C{k}")
    entries = dict(zip(handles, series, strict=True)) if len(series) > 1 else {}
    entries |= dict.fromkeys(crosses[:1], "dropped")
    if entries:
        _legend(ax, list(entries), entries.values())
    return ax


def _ratio_axis(ax: Any) -> None:
    """A log scale labelled 0.5, 1, 2, where matplotlib would print powers of ten."""
    from matplotlib import ticker

    ax.set_xscale("log")
    decades = np.ptp(np.log10(ax.get_xlim()))
    if decades < 0.9:
        locator: ticker.Locator = ticker.MaxNLocator(7, steps=[1, 2, 5, 10])
    else:
        locator = ticker.LogLocator(subs=(1, 2, 5) if decades < 3 else (1,))
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_locator(ticker.NullLocator())


def _profiles(values: Array, index: pd.Index, ax: Any) -> Any:
    """Margins along the first level of `index`, in a series for each of the rest."""
    ax, first = axes(ax), index.get_level_values(0)
    x, levels = pd.factorize(first)
    # Lines join the values of a quantity; they would be false between categories.
    quantity = levels.dtype.kind in "iuf" and len(levels) > 2
    step = np.diff(np.sort(levels)).min() if quantity else 1
    if quantity:
        x = first.to_numpy()
    else:
        labels = [plot_text(_value(level)) for level in levels]
        ax.set_xticks(range(len(levels)), labels, **_slant(labels))
        ax.set_xlim(-0.5, len(levels) - 0.5)
    if quantity and len(levels) <= _MOST_TICKS and levels.dtype.kind in "iu":
        ax.set_xticks(levels)
    rest = [", ".join(map(_value, cell[1:])) if index.nlevels > 1 else "" for cell in index]
    codes, groups = pd.factorize(np.array(rest))
    handles = []
    for k, offset in enumerate(_offsets(len(groups), (0.1 if quantity else 0.4) * step)):
        rows = np.flatnonzero(codes == k)
        rows = rows[np.argsort(x[rows])]
        (middle, low, high), at = values[rows].T, x[rows] + offset
        ax.vlines(at, low, high, color=f"C{k}")
        handles += ax.plot(at, middle, linestyle="-" if quantity else "", **_style(k))
    if index.nlevels > 1:
        _legend(ax, handles, groups, ", ".join(index.names[1:]))
    ax.set_xlabel(plot_text(index.names[0]))
    return ax


def _failures(pvalues: pd.Series, ax: Any) -> Any:
    terms, bases = pvalues.index.unique("term"), pvalues.index.unique("basis")
    ax, handles = _rows(terms, len(bases), ax), []
    for k, offset in enumerate(_offsets(len(bases), 0.7)):
        own = pvalues.xs(bases[k], level="basis")
        lengths = -np.log10(own.clip(lower=_SMALLEST_P))
        y = terms.get_indexer(own.index) + offset
        handles.append(ax.barh(y, lengths, 0.7 / len(bases), color=f"C{k}"))
    handles.append(ax.axvline(-np.log10(0.05), color="0.2", linestyle="--", linewidth=1))
    _legend(ax, handles, [*bases, "p = 0.05"])
    most = int(np.ceil(-np.log10(np.clip(np.nanmin([1, *pvalues]), _SMALLEST_P, 0.01))))
    powers = range(0, most + 1, 1 + (most > 6))
    labels = [f"{'≤' * (10.0**-k <= _SMALLEST_P)}{10.0**-k:g}" for k in powers]
    ax.set_xticks(powers, labels)
    ax.set(xlim=(0, most + 0.2), xlabel="p-value", title="Tests of the extra moments")
    return ax


def _shifts(shifts: pd.Series, ax: Any) -> Any:
    ax = _rows(shifts.index, 1, ax)
    ax.barh(range(len(shifts)), shifts, 0.7, color="C0")
    ax.axvline(0, **_GUIDE)
    reach = max(1.0, 1.05 * shifts.abs().max())
    ax.set(xlim=(-reach, reach), title="Shift from the independence fit")
    ax.set_xlabel("QIF minus independence, in the latter's standard errors")
    return ax
