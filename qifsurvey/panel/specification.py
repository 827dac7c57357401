"""Read a formula, or a response and a matrix, into one description of the model."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from qifsurvey._support import caller_names, nearest
from qifsurvey.exceptions import DataError
from qifsurvey.panel.dtypes import as_numbers, from_polars, is_polars, plain, snapshot
from qifsurvey.panel.expression import STANDARD_NAMES, Expression
from qifsurvey.panel.limits import MAX_COLUMNS
from qifsurvey.panel.source import Source, as_frame, index_of


@dataclass(frozen=True)
class Specification:
    """Expressions, and snapshots of all they read: per-row variables, and constants."""

    source: Source
    response: Expression
    factors: dict[str, Expression]
    terms: list[tuple[str, ...]]
    variables: dict[str, Any]
    constants: dict[str, Any]
    text: str | None = None
    labelled: bool = True


def read_formula(formula: str, data: Any, groups: Any) -> Specification:
    frame = None if data is None else as_frame(data)
    response, factors, terms = _parse(formula, [] if frame is None else list(frame.columns))
    names = {n: call for e in [response, *factors.values()] for n, call in e.names.items()}
    visible = caller_names()
    if frame is not None:
        source = Source(frame)
    else:
        found = [visible.get(name) for name in names]
        source = Source(None, index_of([*filter(_is_data, found), groups]))
    variables, constants = {}, {}
    for name, called in names.items():
        value = visible.get(name)
        if name in source and not called:
            variables[name] = snapshot(plain(source.column(name, "formula")))
        elif name in visible and (callable(value) or not called):
            if _is_data(value) and _is_per_row(value, source):
                variables[name] = _per_row(value, source, name)
            elif value is not STANDARD_NAMES.get(name, ...):
                constants[name] = copy.copy(value) if _is_data(value) else value
        elif name not in STANDARD_NAMES or _is_bare(name, [response, *factors.values()]):
            raise DataError(
                f"The formula uses {name!r}, which is neither a column of the data nor "
                "defined where the model is built."
                + nearest(name, source.names or [n for n in visible if n[0] != "_"])
            )
    return Specification(source, response, factors, terms, variables, constants, formula)


def _parse(
    formula: str, columns: list[Any]
) -> tuple[Expression, dict[str, Expression], list[tuple[str, ...]]]:
    if not isinstance(formula, str):
        raise TypeError(
            f"formula must be text, such as 'y ~ x1 + x2', not {type(formula).__name__}."
        )
    try:
        parsed = patsy.ModelDesc.from_formula(formula)
        left = [Expression(f.code, f.code) for t in parsed.lhs_termlist for f in t.factors]
        terms = [tuple(f.code for f in term.factors) for term in parsed.rhs_termlist]
        factors = {code: Expression(code, code) for term in terms for code in term}
        for expression in [*left, *factors.values()]:
            _ = expression.tree
    except (patsy.PatsyError, SyntaxError) as error:
        odd = [c for c in map(str, columns) if c in formula and not c.isidentifier()]
        hint = f"\nWrite the column {odd[0]!r} as Q({odd[0]!r})." if odd else ""
        raise DataError(f"The formula {formula!r} cannot be read: {error}{hint}") from None
    if len(left) != 1:
        raise DataError(f"The formula {formula!r} needs one response, as in 'y ~ x1 + x2'.")
    return left[0], factors, terms


def _is_bare(name: str, expressions: list[Expression]) -> bool:
    return any(expression.variable == name for expression in expressions)


def _is_data(value: Any) -> bool:
    holders = np.ndarray | list | tuple | pd.Series | pd.DataFrame | pd.Categorical | pd.Index
    return (isinstance(value, holders) or is_polars(value)) and getattr(value, "ndim", 1) > 0


def _is_per_row(value: Any, source: Source) -> bool:
    if len(value) == len(source):
        return True
    return isinstance(value, pd.Series) and bool(source.index.isin(value.index).all())


def _per_row(value: Any, source: Source, name: str) -> Any:
    if isinstance(value, pd.DataFrame):
        return snapshot(source.aligned(value, repr(name)))
    if len(getattr(value, "shape", ())) > 1:
        return value.clone() if is_polars(value) else snapshot(value)
    return plain(source.raw(value, repr(name))).copy()


def read_arrays(endog: Any, exog: Any, groups: Any) -> Specification:
    source = Source(None, index_of([endog, exog, groups]))
    labelled = any(
        isinstance(v, pd.Series | pd.DataFrame) or is_polars(v) for v in (endog, exog)
    )
    variables = {}
    for name, values in _columns(exog).items():
        column = plain(source.raw(values, "exog"))
        numbers = np.array(as_numbers(column, f"exog ({name!r})"))
        variables[name] = pd.Series(numbers, index=source.index, copy=False)
    factors = {name: Expression(f"Q({name!r})", name) for name in variables}
    outcome = source.raw(endog, "endog")
    variables["endog "] = plain(outcome).copy()  # the space keeps it apart from any column
    response = Expression("Q('endog ')", "y" if outcome.name is None else str(outcome.name))
    terms: list[tuple[str, ...]] = [(name,) for name in factors]
    return Specification(source, response, factors, terms, variables, {}, None, labelled)


def _columns(exog: Any) -> Mapping[str, Any]:
    """The columns of a matrix, by name; those of an array as statsmodels names them."""
    if isinstance(exog, pd.Series):
        exog = exog.to_frame("x1" if exog.name is None else exog.name)
    if not hasattr(exog, "columns"):
        exog = np.asarray(exog)
        exog = exog[:, None] if exog.ndim == 1 else exog
    if len(exog.shape) != 2 or not 0 < exog.shape[1] <= MAX_COLUMNS or not len(exog):
        raise DataError(
            f"exog must have a row for each observation and 1 to {MAX_COLUMNS:,} columns, "
            f"but has shape {exog.shape}. Check that it is not transposed."
        )
    if isinstance(exog, np.ndarray):
        constant = next((j for j, x in enumerate(exog.T) if (x == x[0]).all()), None)
        names = [f"x{j}" for j in range(1, exog.shape[1] + (constant is None))]
        if constant is not None:
            names.insert(constant, "const")
        return dict(zip(names, exog.T, strict=True))
    frame = Source(exog)
    return {
        str(name): from_polars(exog[name]).array
        if is_polars(exog)
        else frame.column(name, "exog")
        for name in frame.names
    }
