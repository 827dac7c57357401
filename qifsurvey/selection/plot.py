"""Draw a penalty's path."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from qifsurvey._support import axes, plot_text
from qifsurvey.selection.tuning import Selection

_CRITERIA = {"wbic": "WBIC", "dbic": "design BIC", "cv": "held-out deviance"}


def draw_path(path: Selection, names: Sequence[str], ax: Any) -> Any:
    ax = axes(ax, 4.5)
    shown = path.alphas > 0
    if shown.sum() < 2:
        raise ValueError("A path needs several values of alpha. Fit with alpha=None or a grid.")
    alphas, marked = path.alphas[shown], 0
    lines = np.where(path.converged, path.standardized.T, np.nan)
    for name, line, kept in zip(names, lines, path.kept, strict=True):
        if np.isnan(line).all():
            continue
        if kept:
            style = ["-", "-.", ":"][marked // 10 % 3]
            ax.plot(alphas, line[shown], style, color=f"C{marked % 10}", label=plot_text(name))
            marked += 1
        else:
            ax.plot(alphas, line[shown], color="0.75", linewidth=0.8, zorder=1)
    ax.axvline(
        max(path.alphas[path.chosen], alphas[0]), color="0.3", linestyle=":", label="chosen"
    )
    ax.set(xscale="log", xlabel=f"alpha ({path.penalty})")
    if 5 < alphas[-1] / alphas[0] < 300:  # where matplotlib's own labels collide or are few
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter(lambda x, _: f"{x:g}" if f"{x:e}"[0] in "25" else "")
    ax.set_ylabel("coefficient / its standard error in the full fit")
    twin, label = ax.twinx(), _CRITERIA[path.criterion]
    values = np.where(path.converged, path.values, np.nan)[shown]
    (curve,) = twin.plot(alphas, values, "k--", linewidth=1, label=label)
    # The sparsest models can be so bad that they would flatten the minimum.
    twin.set(
        ylabel=label,
        yscale="log" if np.nanmax(values) > 20 * np.nanmin(values) > 0 else "linear",
    )
    handles = [*ax.get_legend_handles_labels()[0], curve]
    ax.legend(
        handles=handles,
        loc="upper center",
        bbox_to_anchor=(0.5, -0.16),
        ncols=3,
        fontsize="small",
        frameon=False,
    )
    return ax.figure
