"""An area's sketch: offers for each period by itself, which another area can commit against.

It is made around one schedule for all periods. Each period is then solved alone, at other prices.
Two kinds of rows join the periods, and are dealt with differently.

- The room that a link row has left is shared evenly among its periods, and link variables such as
  a store's charge are held. So any blend of the offers keeps the ramps and the stores.
- The rows of a relaxed commitment are replaced by their duals. So a unit may come on for one
  period, at that period's share of the cost of a start.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import sparse

from coupling.errors import SolverError
from coupling.grid.data import Grid
from coupling.grid.periods import split_periods
from coupling.labelled import Array, incidence
from coupling.model.compiled import Compiled
from coupling.model.named import LINK_FAMILIES, Families
from coupling.operator.area_model import AreaModel
from coupling.operator.built_in import BuiltInMarket
from coupling.operator.committing import RelaxedModel
from coupling.operator.market import BY_ENTRY, AreaMarket, Response, area_entries
from coupling.protocol.terms import Terms
from coupling.protocol.turns import Sketch

#: The schedule that a sketch is made around keeps nearer to the target than its offers do.
_HOLDING = 20.0
Offers = tuple[Array, Array]  # one period's boundaries by (offer, entry), and their costs


def sketch(market: AreaMarket, terms: Terms, price_steps: Array) -> Sketch | None:
    if (response := _exactly(market, replace(terms, penalty=_HOLDING * terms.penalty))) is None:
        return None
    make = _of_a_model if isinstance(market, BuiltInMarket) else _of_a_black_box
    offers = [
        _distinct(*of_period, market.grid.typical_mw)
        for of_period in make(market, terms, response, price_steps)  # type: ignore[arg-type]
    ]
    return Sketch(
        np.vstack([boundary for boundary, _ in offers]),
        np.concatenate([cost - cost[0] for _, cost in offers]),
        np.array([len(cost) for _, cost in offers]),
        market.cost(response.schedule),
    )


def _exactly(market: AreaMarket, terms: Terms) -> Response | None:
    """The dense method fails on the slivers of room that an estimate leaves."""
    if not (isinstance(market, BuiltInMarket) and isinstance(market.model, RelaxedModel)):
        return market.solve(terms)
    market.model.is_exact = True
    try:
        return market.solve(terms)
    finally:
        market.model.is_exact = False


def _distinct(boundary: Array, cost: Array, typical_mw: float) -> Offers:
    first = np.sort(np.unique(np.round(boundary / typical_mw, 4), axis=0, return_index=True)[1])
    return boundary[first], cost[first]


def _of_a_black_box(market: AreaMarket, terms: Terms, base: Response, steps: Array) -> list[Offers]:
    """It can only be asked about all periods at once."""
    entries, schedules = area_entries(market.grid), [market.by_period(base.schedule)]
    for step in steps:
        price = terms.price.copy()
        price[entries] += step
        with suppress(SolverError):
            if response := market.solve(replace(terms, price=price)):
                schedules.append(market.by_period(response.schedule))
    by_period = zip(market.periods, np.swapaxes(schedules, 0, 1), strict=True)
    return [(period.boundary(x), period.cost(x)) for period, x in by_period]


class _PeriodModel(AreaModel):
    """Its model has all of the period's numbers already."""

    def _compiled_for(self, grid: Grid) -> Compiled:
        return self._built


def _of_a_model(market: BuiltInMarket, terms: Terms, base: Response, steps: Array) -> list[Offers]:
    grid, offers = market.grid, []
    whole, base_x = market.model.compiled, base.schedule
    if isinstance(market.model, RelaxedModel):
        whole, base_x = market.model.period_by_period(base_x, base.duals)
    whole = _with_room_shared(whole, grid.period_count, base_x)
    for period, (entries, of_period) in enumerate(
        zip(area_entries(grid), split_periods(grid), strict=True)
    ):
        columns, rows = (
            _in_period(families, period, grid.period_count)
            for families in (whole.columns, whole.rows)
        )
        rows["share"] = whole.rows[f"share {period}"]
        model = _PeriodModel(of_period, whole.part(columns, rows))
        period_terms = replace(terms, **{name: getattr(terms, name)[entries] for name in BY_ENTRY})
        x = base_x[columns.packed()[1]][None]
        with suppress(SolverError):
            x = np.vstack([x, model.probe(period_terms, steps / period_terms.penalty)[1]])
        offers.append((model.boundary(x), model.cost(x)))
    return offers


def _in_period(families: Families, period: int, count: int) -> Families:
    return Families(
        {
            name: family.reshape(count, len(family) // count)[period]
            for name, family in families.items()
            if name not in LINK_FAMILIES and not name.startswith("share ")
        }
    )


def _with_room_shared(model: Compiled, count: int, x: Array) -> Compiled:
    """With rows "share 0", "share 1" and so on: each period's share of the link rows' room at x."""
    program, links = model.program, model.link_rows
    links = links[(np.isfinite(program.row_lower) | np.isfinite(program.row_upper))[links]]
    parts = []  # by period: the link rows' factors on its columns
    for period in range(count):
        selector = incidence(_in_period(model.columns, period, count).packed()[1], len(x))
        parts.append(sparse.csr_array(program.matrix[links] @ selector @ selector.T))
    has_part = np.array([np.diff(part.indptr) > 0 for part in parts])  # (period, row)
    level, sharers = program.matrix[links] @ x, np.maximum(has_part.sum(axis=0), 1)
    room_below = (level - program.row_lower[links]).clip(0) / sharers
    room_above = (program.row_upper[links] - level).clip(0) / sharers
    for period, (part, kept) in enumerate(zip(parts, has_part, strict=True)):
        lower, upper = (part @ x - room_below)[kept], (part @ x + room_above)[kept]
        model = model.with_rows(f"share {period}", part[np.flatnonzero(kept)], lower, upper)
    return model
