"""Rows that linopy states once, for one element, and that a market then takes for many.

A *statement* adds constraints on some symbols to a linopy model. In a market, each symbol stands
for numbers or for sums of its columns, with one for each element.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

import linopy
import numpy as np
from scipy import sparse

from coupling.labelled import Array
from coupling.model.formulations import new_model
from coupling.model.named import NamedProgram

Model = TypeVar("Model", bound=NamedProgram)
Statement = Callable[..., None]


@cache
def _stated(statement: Statement, symbols: tuple[str, ...]) -> dict[str, tuple[str, Array]]:
    """By constraint: its sign, and its factor on each symbol."""
    with new_model(sparse=False) as model:
        variables: dict[str, linopy.Variable] = {n: model.add_variables(name=n) for n in symbols}
        statement(model, **variables)
        matrices = model.matrices
        rows = zip(matrices.sense, matrices.A.toarray(), strict=True)  # type: ignore[union-attr]
        return dict(zip(model.constraints, rows, strict=True))


def with_stated(model: Model, statement: Statement, **symbols: Any) -> Model:
    """Each symbol is an array, or a sparse matrix by (element, column)."""
    for name, (sign, factors) in _stated(statement, tuple(symbols)).items():
        terms = [k * value for k, value in zip(factors, symbols.values(), strict=True) if k]
        bound = -sum(np.ravel(term) for term in terms if not sparse.issparse(term))
        first, *others = filter(sparse.issparse, terms)
        bounds = -np.inf if sign == "<" else bound, np.inf if sign == ">" else bound
        model = model.with_rows(name, sum(others, first), *bounds)
    return model
