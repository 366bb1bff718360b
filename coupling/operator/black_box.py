"""A user's own market in an area's place. It is asked, and answers, in money per hour.

One with `linked = True` gets all periods at once, with a first axis of time. Any other is made once
for each period, and nothing links those.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from coupling.errors import InputError, SolverError
from coupling.grid.data import Grid
from coupling.grid.periods import joined, period_rows
from coupling.grid.split import as_dataset
from coupling.labelled import Array
from coupling.model.outcome import Outcome
from coupling.operator.area_model import angle_groups
from coupling.operator.market import BY_ENTRY, Response, own_entries
from coupling.operator.offering import Linking, Moves
from coupling.protocol.rounds import LinkVariables
from coupling.protocol.terms import Answer, Market, MarketFactory, Terms

_PER_HOUR = ("price", "penalty", "toll")  # of the terms
_OPTIONAL = ("p_mw", "energy_mwh", "reliability_price")  # of an answer


@dataclass(frozen=True)
class _Period:
    """A period's schedule is its boundary, cost, p_mw, stored energy and shares in the links."""

    entries: int

    def boundary(self, x: Array) -> Array:
        return x[..., : self.entries]

    def cost(self, x: Array) -> Array:
        return x[..., self.entries]

    def packed(self, x: Array) -> sparse.csr_array:
        return sparse.csr_array(x)

    def unpacked(self, packed: Array) -> Array:
        return packed


class BlackBoxMarket:
    """An `AreaMarket`. Its schedule is each period's in turn, and its duals are its prices."""

    def __init__(self, grid: Grid, factory: MarketFactory) -> None:
        self._factory, self._is_linked = factory, getattr(factory, "linked", False)
        self._count, self._entries = grid.period_count, own_entries(grid)
        self.periods = [_Period(self._entries.shape[1])] * self._count
        groups = angle_groups(grid)  # its pieces are its own affair, so each period is one group
        self.groups = np.where(
            groups < 0, -1, np.arange(self._count).repeat(len(groups) // self._count)
        )
        self.update(grid)

    def update(self, grid: Grid) -> None:
        self.grid, data = grid, as_dataset(grid)
        if self._is_linked and not grid.is_linked:
            raise self._error("is for linked periods. Pass profiles=, or a horizon above 1")
        if self._is_linked or not grid.is_linked:
            self._markets = [self._factory(data)]
        else:
            self._markets = [
                self._factory(data.isel(time=k, drop=True)) for k in range(self._count)
            ]
        if not callable(getattr(self._markets[0], "answer", None)):
            raise self._error("has no method answer(terms). Add one")

    def _error(self, problem: str) -> InputError:
        return InputError(f"The market of area {self.grid.operators[0]} {problem}.")

    @property
    def _link_limits(self) -> Array:
        limits = getattr(self._markets[0], "link_limits", ()) if self._is_linked else ()
        return np.asarray(limits, dtype=float)

    @property
    def linking(self) -> Linking | None:
        if not self._is_linked:
            return None
        if not hasattr(self._markets[0], "link_limits"):
            raise self._error(
                "doesn't say what links its periods, which offers needs. Give it link_limits, or "
                "use mechanism='admm'"
            )
        rows = len(self._link_limits)
        first = self._entries.shape[1] + 1 + 2 * len(self.grid.unit) // self._count
        shares = sparse.eye_array(rows, first + rows, k=first, format="csr")
        no_least = np.full(rows, -np.inf)
        return Linking(
            [shares] * self._count, no_least, self._link_limits, LinkVariables.none(rows)
        )

    def solve(self, terms: Terms) -> Response | None:
        shown, answers = self._by_time(terms), []
        for period, market in enumerate(self._markets):
            own: dict[str, Any] = {k: v if self._is_linked else v[period] for k, v in shown.items()}
            if (answer := self._answer(market, replace(terms, **own))) is None:
                return None
            answers.append(answer)
        given = {name: np.vstack([answer[name] for answer in answers]) for name in answers[0]}
        for name in ("cost", "price", "reliability_price"):
            given[name] *= self.grid.duration_h[:, None]
        schedule = np.hstack(
            [given[k] for k in ("boundary", "cost", "p_mw", "energy_mwh", "links")]
        )
        return Response(schedule.ravel(), np.append(given["price"], given["reliability_price"]))

    def _by_time(self, terms: Terms) -> dict[str, Array]:
        """The terms' arrays per hour, as (period, 2, tie) or (period, tie)."""
        shown, ties = {}, len(self.groups) // self._count
        for name, values in vars(terms).items():
            if isinstance(values, np.ndarray):
                block = (
                    values[self._entries] if name in BY_ENTRY else values.reshape(self._count, ties)
                )
                block = block / self.grid.duration_h[:, None] if name in _PER_HOUR else block
                shown[name] = block.reshape(self._count, 2, ties) if name in BY_ENTRY else block
        return shown

    def _answer(self, market: Market, terms: Terms) -> dict[str, Array] | None:
        """The fields of its answer, checked, and each by (period, value)."""
        if (answer := market.answer(terms)) is None:
            return None
        if not isinstance(answer, Answer):
            raise self._error(f"returned a {type(answer).__name__}. Return a coupling.Answer")
        units, nodes = ((len(v) // self._count,) for v in (self.grid.unit, self.grid.node))
        shapes = {
            "boundary": terms.price.shape[-2:],
            "cost": (),
            "p_mw": units,
            "energy_mwh": units,
            "links": self._link_limits.shape,
            "price": nodes,
            "reliability_price": (),
        }
        fields = {name: self._checked(answer, name, shape) for name, shape in shapes.items()}
        boundary = fields["boundary"].ravel()
        beyond = np.maximum(terms.lower.ravel() - boundary, boundary - terms.upper.ravel())
        if (beyond > 1e-4 * (self.grid.typical_mw + np.abs(boundary))).any():
            raise self._error("answered outside terms.lower and terms.upper. Impose those bounds")
        return fields

    def _checked(self, answer: Answer, name: str, shape: tuple[int, ...]) -> Array:
        periods, size = self._count if self._is_linked else 1, int(np.prod(shape))
        given, shape = getattr(answer, name), (periods, *shape) if self._is_linked else shape
        if not size or (given is None and name in _OPTIONAL):
            return np.full((periods, size), np.nan)
        values = np.asarray(given, dtype=float)
        if values.shape != shape or not np.isfinite(values).all():
            raise self._error(f"answered {name}={given!r}. Give finite numbers of shape {shape}")
        return values.reshape(periods, size)

    def probe(
        self, terms: Terms, moves: Moves, tick: Callable[[], None]
    ) -> tuple[Response | None, list[Array]]:
        """Each probe moves every period's target at once."""
        steps, random = [moves(period) for period in range(self._count)], np.random.default_rng(0)
        all_periods = np.zeros((max(map(len, steps)), self._entries.size))
        for entries, of_period in zip(self._entries, steps, strict=True):
            all_periods[: len(of_period), entries] = random.permutation(of_period)
        responses = [self.solve(terms)]
        for move in all_periods:
            tick()
            with suppress(SolverError):
                responses.append(self.solve(replace(terms, target=terms.target + move)))
        schedules = [self.by_period(response.schedule) for response in responses if response]
        return responses[0], list(np.swapaxes(schedules, 0, 1)) if schedules else []

    def by_period(self, schedule: Array) -> list[Array]:
        return list(schedule.reshape(self._count, -1))

    def joined(self, by_period: list[Array], link_values: Array | None) -> Array:
        return np.concatenate(by_period)

    def boundary(self, schedule: Array) -> Array:
        boundary = np.zeros(self._entries.size)
        boundary[self._entries] = self.periods[0].boundary(schedule.reshape(self._count, -1))
        return boundary

    def cost(self, schedule: Array) -> float:
        return float(self.periods[0].cost(schedule.reshape(self._count, -1)).sum())

    def prices(self, duals: Array) -> tuple[Array, float]:
        return duals[: -self._count], float(duals[-self._count])

    def outcome(self, schedule: Array, duals: Array) -> Outcome:
        grid, units, entries = self.grid, period_rows(self.grid, "unit")[0], self._entries.shape[1]
        block = schedule.reshape(self._count, -1)
        p_mw, energy = np.split(block[:, entries + 1 :][:, : 2 * len(units)], 2, axis=1)
        known = replace(
            Outcome.unknown(grid),
            p_mw=joined(p_mw, grid.is_lost_load[units]),
            price=duals[: -self._count],
            reliability_price=duals[-self._count :],
            cost=block[:, entries],
        )
        known.flow_mw[grid.is_tie] = self.boundary(schedule)[: len(self.groups)]
        for links in grid.extensions:
            known.added[links.variables["energy"].values] = energy[:, grid.is_store[units]]
        return known
