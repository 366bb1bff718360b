"""An area's market over linked periods, with the same face as one for a single period."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from coupling.areas.markets import BY_ENTRY, BlackBoxMarket, BuiltInMarket, Solved
from coupling.areas.messages import OwnVariables
from coupling.areas.offering import Linking, Moves
from coupling.errors import SolverError
from coupling.grid.data import Grid
from coupling.grid.periods import joined, period_rows, split_periods
from coupling.grid.split import as_dataset
from coupling.labelled import Array, typical
from coupling.model.area import Anchor
from coupling.model.boundary import entries_by_period
from coupling.model.compiled import Compiled, Families
from coupling.model.outcome import Outcome
from coupling.model.protocol import Answer, Market, MarketFactory, Terms

_POSED = ("added", "relayed", "relay", "security")  # families that are not built in
_BINDS = 1e-6  # of the typical power
_RETRACED = (-0.75, -0.5, -0.3, -0.15, 0.25, 0.5, 1.0)  # multiples of the last change


class LinkedMarket(BuiltInMarket):
    """It solves all periods at once for the terms, and then probes each period by itself.

    A period's probes pay the links' duals, and also move the quantities whose links bind. Those
    duals tend to overshoot, so further probes lie along their last change.
    """

    def __init__(self, grid: Grid, with_tolls: bool, built: Compiled | None = None) -> None:
        super().__init__(grid, with_tolls, built)
        self._entries, self._periods = entries_by_period(grid), list[BuiltInMarket]()
        self._last_aims: tuple[Array, Array] | None = None

    def update(self, grid: Grid) -> None:
        super().update(grid)
        self._entries, self._last_aims = entries_by_period(grid), None
        for name in ("periods", "linking", "_columns"):
            vars(self).pop(name, None)

    def _of_period(self, families: Families, period: int) -> Families:
        count = self.grid.period_count
        own = {name: each for name, each in families.items() if name not in _POSED}
        return Families({name: np.split(each, count)[period] for name, each in own.items()})

    @cached_property
    def _columns(self) -> Array:
        """(period, column)"""
        count, families = self.grid.period_count, self.model.compiled.columns
        own = (each for name, each in families.items() if name != "added")
        return np.hstack([each.reshape(count, len(each) // count) for each in own])

    @cached_property
    def periods(self) -> list[BuiltInMarket]:  # type: ignore[override]
        whole = self.model.compiled
        for k, (grid, columns) in enumerate(
            zip(split_periods(self.grid), self._columns, strict=True)
        ):
            if k < len(self._periods):
                self._periods[k].update(grid)
            else:
                part = whole.part(*(self._of_period(own, k) for own in (whole.columns, whole.rows)))
                self._periods.append(BuiltInMarket(grid, False, part))
            model, costs = self._periods[k].model, (whole.program.cost, whole.program.curvature)
            model.program = replace(
                model.program, cost=costs[0][columns], curvature=costs[1][columns]
            )
        return self._periods

    @cached_property
    def linking(self) -> Linking:  # type: ignore[override]
        """Each row is scaled so that its largest factor is 1."""
        whole, program = self.model.compiled, self.model.program
        rows, own = whole.rows["added"], whole.columns["added"]
        self._rows = rows = rows[
            (np.isfinite(program.row_lower) | np.isfinite(program.row_upper))[rows]
        ]
        matrix = program.matrix[rows]
        self._sizes = size = abs(matrix).max(axis=1).toarray() if len(rows) else np.ones(0)
        size[size == 0] = 1.0
        self._matrix = matrix = (sparse.diags_array(1 / size) @ matrix).tocsc()
        period = [
            each.period[len(each.period) - len(each.lower) :] for each in self.grid.extensions
        ]
        limits = (
            each[own] for each in (program.lower, program.upper, program.cost, program.curvature)
        )
        return Linking(
            [matrix[:, columns].tocsr() for columns in self._columns],
            program.row_lower[rows] / size,
            program.row_upper[rows] / size,
            OwnVariables(matrix[:, own].tocsr(), *limits, np.concatenate([rows[:0], *period])),  # type: ignore[call-arg]
        )

    def sliced(self, schedule: Array) -> list[Array]:
        return list(schedule[self._columns])

    def joined(self, schedules: list[Array], own: Array | None) -> Array:
        schedule = np.zeros(len(self.model.program.cost))
        schedule[self._columns], schedule[self.model.compiled.columns["added"]] = schedules, own
        return schedule

    def probe(
        self, terms: Terms, moves: Moves, tick: Callable[[], None]
    ) -> tuple[Solved | None, list[Array]]:
        if (middle := self.solve(terms)) is None:
            return None, []
        links, x = self.linking, middle.schedule
        dual, level = middle.duals[self._rows] * self._sizes, self._matrix @ x
        room = np.minimum(level - links.lower, links.upper - level)
        binds = (room <= _BINDS * self.grid.typical_mw) | (
            np.abs(dual) > 1e-5 * typical(terms.price)
        )
        charge, is_bound = -dual @ self._matrix, binds @ abs(self._matrix) > 0
        is_bound &= self.model.program.lower < self.model.program.upper
        changes, schedules = self._changes(terms, x, charge), []
        for k, (period, columns) in enumerate(zip(self.periods, self._columns, strict=True)):
            anchor = Anchor(x[columns], charge[columns], np.flatnonzero(is_bound[columns]))
            own = _in_period(terms, self._entries[k], self.grid.period_count)
            steps, probed = moves(k, len(anchor.columns)), np.zeros((0, len(columns)))
            if changes and len(anchor.columns) and len(steps):
                last = np.append(changes[0][self._entries[k]], changes[1][columns[anchor.columns]])
                steps = np.vstack([steps, np.outer(_RETRACED, last)])
                moves.count += len(_RETRACED)
            with suppress(SolverError):
                probed = period.model.probe(own, steps, tick, anchor)[1] if len(steps) else probed
            schedules.append(np.vstack([anchor.x, probed]))
        return middle, schedules

    def _changes(self, terms: Terms, x: Array, charge: Array) -> tuple[Array, Array] | None:
        """Since the last probe, by entry and by column: of the targets, with prices as moves."""
        last, self._last_aims = self._last_aims, None
        if not (terms.penalty.size and terms.penalty.all()):
            return None
        pull = np.zeros(len(x))
        pull[self._columns] = 1 / terms.penalty[self._entries].max(axis=1, keepdims=True)
        self._last_aims = aims = terms.target + terms.price / terms.penalty, x - charge * pull
        return last and (aims[0] - last[0], aims[1] - last[1])


def _in_period(terms: Terms, entries: Array, count: int) -> Terms:
    no_toll = np.zeros(len(terms.toll) // count)
    own = {name: getattr(terms, name)[entries] for name in BY_ENTRY}
    return replace(terms, **own, toll=no_toll, toll_free_mw=no_toll)


class _PeriodByPeriod:
    """A market that was written for one period, made once for each. Nothing links them."""

    link_limits = ()

    def __init__(self, factory: MarketFactory, data: xr.Dataset) -> None:
        periods = (data.isel(time=k, drop=True) for k in range(data.sizes["time"]))
        self._markets = [factory(own) for own in periods]

    def answer(self, terms: Terms) -> Answer | None:
        answers = []
        for k, market in enumerate(self._markets):
            own = {name: v[k] for name, v in vars(terms).items() if isinstance(v, np.ndarray)}
            if not isinstance(answer := market.answer(replace(terms, **own)), Answer):
                return answer
            answers.append(vars(answer))
        by_field: dict[str, Any] = {
            name: None if first is None else np.array([each[name] for each in answers])
            for name, first in answers[0].items()
        }
        return Answer(**by_field)


@dataclass(frozen=True)
class _BoxPeriod:
    """A period's schedule is its boundary, cost, p_mw, stored energy and shares in the links."""

    size: int

    def boundary(self, schedules: Array) -> Array:
        return schedules[..., : self.size]

    def cost(self, schedules: Array) -> Array:
        return schedules[..., self.size]

    def packed(self, schedules: Array) -> sparse.csr_array:
        return sparse.csr_array(schedules)

    def unpacked(self, packed: Array) -> Array:
        return packed


class LinkedBlackBox(BlackBoxMarket):
    """A user's own model of all periods. It is asked, and answers, in money per hour."""

    def __init__(self, grid: Grid, factory: MarketFactory) -> None:
        self._count, self._entries = grid.period_count, entries_by_period(grid)
        super().__init__(grid, factory)
        period = np.repeat(np.arange(self._count), len(self.groups) // self._count)
        self.groups = np.where(self.groups < 0, -1, period)

    def _made(self, grid: Grid) -> Market:
        is_linked = getattr(self._factory, "linked", False)
        return (self._factory if is_linked else lambda own: _PeriodByPeriod(self._factory, own))(
            as_dataset(grid)
        )

    @property
    def periods(self) -> list[Any]:
        return [_BoxPeriod(self._entries.shape[1])] * self._count

    @property
    def _limits(self) -> Array:
        return np.asarray(getattr(self._market, "link_limits", ()), dtype=float)

    @property
    def linking(self) -> Linking:  # type: ignore[override]
        if not hasattr(self._market, "link_limits"):
            raise self._error(
                "doesn't say what links its periods, which offers needs. Give it link_limits, or "
                "use mechanism='admm'"
            )
        rows = len(self._limits)
        first = self._entries.shape[1] + 1 + 2 * len(self.grid.unit) // self._count
        matrix = sparse.eye_array(rows, first + rows, k=first, format="csr")
        none = OwnVariables(sparse.csr_array((rows, 0)), *np.zeros((4, 0)), np.zeros(0, int))  # type: ignore[call-arg]
        return Linking([matrix] * self._count, np.full(rows, -np.inf), self._limits, none)

    def solve(self, terms: Terms) -> Solved | None:
        n, count, hours = self.grid, self._count, self.grid.duration_h[:, None]
        shown = {name: getattr(terms, name)[self._entries] for name in BY_ENTRY}
        shown |= {name: shown[name] / hours for name in ("price", "penalty")}
        shown = {name: own.reshape(count, 2, -1) for name, own in shown.items()}
        for name in ("toll", "toll_free_mw", "far_angle_rad"):
            if (own := getattr(terms, name)) is not None:
                shown[name] = own.reshape(count, -1) / (hours if name == "toll" else 1)
        if (answer := self._answer(replace(terms, **shown))) is None:
            return None

        def checked(name: str, *shape: int, needed: bool = True) -> Array:
            values = self._checked(name, getattr(answer, name), (count, *shape), needed)
            return values.reshape(count, len(values) // count)

        units, rows = len(n.unit) // count, len(self._limits)
        shares = checked("links", rows) if rows else np.zeros((count, 0))
        outputs = (checked(name, units, needed=False) for name in ("p_mw", "energy_mwh"))
        w = np.reshape(answer.boundary, (count, -1))
        schedule = np.hstack([w, checked("cost") * hours, *outputs, shares])
        prices = checked("price", len(n.node) // count), checked("reliability_price", needed=False)
        return Solved(schedule.ravel(), np.append(*(own * hours for own in prices)))

    def probe(
        self, terms: Terms, moves: Moves, tick: Callable[[], None]
    ) -> tuple[Solved | None, list[Array]]:
        """Each probe moves every period's target at once."""
        steps = [moves(k) for k in range(self._count)]
        whole, random = (
            np.zeros((max(map(len, steps)), self._entries.size)),
            np.random.default_rng(0),
        )
        for entries, own in zip(self._entries, steps, strict=True):
            whole[: len(own), entries] = random.permutation(own)
        middle, schedules = self._probed(terms, whole, tick)
        return middle, list(
            np.swapaxes([self.sliced(own) for own in schedules], 0, 1)
        ) if schedules else []

    def sliced(self, schedule: Array) -> list[Array]:
        return list(schedule.reshape(self._count, -1))

    def joined(self, schedules: list[Array], own: Array | None) -> Array:
        return np.concatenate(schedules)

    def boundary(self, schedules: Array) -> Array:
        w = np.zeros(self._entries.size)
        w[self._entries] = schedules.reshape(self._count, -1)[:, : self._entries.shape[1]]
        return w

    def cost(self, schedules: Array) -> Array:
        return schedules.reshape(self._count, -1)[:, self._entries.shape[1]].sum()

    def prices(self, duals: Array) -> tuple[Array, float]:
        return duals[: -self._count], float(duals[-self._count])

    def outcome(self, schedule: Array, duals: Array) -> Outcome:
        n, rows, size = self.grid, period_rows(self.grid, "unit"), self._entries.shape[1]
        block = schedule.reshape(self._count, -1)
        p, energy = np.split(block[:, size + 1 : size + 1 + 2 * rows.shape[1]], 2, axis=1)
        known = replace(
            Outcome.unknown(n),
            p_mw=joined(p, n.is_lost_load[rows[0]]),
            price=duals[: -self._count],
            reliability_price=duals[-self._count :],
            cost=block[:, size],
        )
        known.flow_mw[n.is_tie] = self.boundary(schedule)[: len(self.groups)]
        for each in n.extensions:
            known.added[each.variables["energy"].values] = energy[:, n.is_store[rows[0]]]
        return known


AreaMarket = BuiltInMarket | BlackBoxMarket


def area_market(
    grid: Grid, factory: MarketFactory | None, with_tolls: bool, built: Compiled | None = None
) -> AreaMarket:
    """`built` is the area's model, if it has been compiled already."""
    if factory:
        return (LinkedBlackBox if grid.periods else BlackBoxMarket)(grid, factory)
    return (LinkedMarket if grid.periods else BuiltInMarket)(grid, with_tolls, built)
