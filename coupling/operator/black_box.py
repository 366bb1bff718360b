"""A user's own market in an area's place. It is asked, and answers, in money per hour.

One with `linked = True` gets all periods at once, with a first axis of time. Any other is made once
for each period, and nothing links those.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from coupling.errors import InputError, SolverError
from coupling.grid.data import Grid
from coupling.grid.periods import flatten_periods, period_rows
from coupling.grid.split import as_dataset
from coupling.labelled import Array
from coupling.model.outcome import Outcome
from coupling.operator.area_model import angle_groups
from coupling.operator.market import BY_ENTRY, Response, area_entries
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
        self._period_count, self._entries = grid.period_count, area_entries(grid)
        self.periods = [_Period(self._entries.shape[1])] * self._period_count
        # A black box doesn't say which of its angles hang together, so each period is one group.
        groups = angle_groups(grid)
        self.groups = np.where(
            groups < 0, -1, np.arange(self._period_count).repeat(len(groups) // self._period_count)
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
                self._factory(data.isel(time=k, drop=True)) for k in range(self._period_count)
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
        first_share = self._entries.shape[1] + 1 + 2 * len(self.grid.unit) // self._period_count
        shares = sparse.eye_array(rows, first_share + rows, k=first_share, format="csr")
        no_lower = np.full(rows, -np.inf)
        return Linking(
            [shares] * self._period_count, no_lower, self._link_limits, LinkVariables.none(rows)
        )

    def solve(self, terms: Terms) -> Response | None:
        by_time, answers = self._by_time(terms), []
        for period, market in enumerate(self._markets):
            period_terms: dict[str, Any] = {
                name: values if self._is_linked else values[period]
                for name, values in by_time.items()
            }
            if (answer := self._answer(market, replace(terms, **period_terms))) is None:
                return None
            answers.append(answer)
        fields = {name: np.vstack([answer[name] for answer in answers]) for name in answers[0]}
        for name in ("cost", "price", "reliability_price"):
            fields[name] *= self.grid.duration_h[:, None]
        schedule = np.hstack(
            [fields[name] for name in ("boundary", "cost", "p_mw", "energy_mwh", "links")]
        )
        return Response(schedule.ravel(), np.append(fields["price"], fields["reliability_price"]))

    def _by_time(self, terms: Terms) -> dict[str, Array]:
        """The terms' arrays per hour, as (period, 2, tie) or (period, tie)."""
        by_time, ties = {}, len(self.groups) // self._period_count
        for name, values in vars(terms).items():
            if isinstance(values, np.ndarray):
                block = (
                    values[self._entries]
                    if name in BY_ENTRY
                    else values.reshape(self._period_count, ties)
                )
                block = block / self.grid.duration_h[:, None] if name in _PER_HOUR else block
                by_time[name] = (
                    block.reshape(self._period_count, 2, ties) if name in BY_ENTRY else block
                )
        return by_time

    def _answer(self, market: Market, terms: Terms) -> dict[str, Array] | None:
        """The fields of its answer, checked, and each by (period, value)."""
        if (answer := market.answer(terms)) is None:
            return None
        if not isinstance(answer, Answer):
            raise self._error(f"returned a {type(answer).__name__}. Return a coupling.Answer")
        units = (len(self.grid.unit) // self._period_count,)
        nodes = (len(self.grid.node) // self._period_count,)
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
        periods, size = self._period_count if self._is_linked else 1, int(np.prod(shape))
        field, shape = getattr(answer, name), (periods, *shape) if self._is_linked else shape
        if not size or (field is None and name in _OPTIONAL):
            return np.full((periods, size), np.nan)
        values = np.asarray(field, dtype=float)
        if values.shape != shape or not np.isfinite(values).all():
            raise self._error(f"answered {name}={field!r}. Give finite numbers of shape {shape}")
        return values.reshape(periods, size)

    def probe(self, terms: Terms, moves: Moves) -> tuple[Response | None, list[Array]]:
        """Each probe moves every period's target at once."""
        steps = [moves(period) for period in range(self._period_count)]
        random = np.random.default_rng(0)
        joint_moves = np.zeros((max(map(len, steps)), self._entries.size))
        for entries, period_steps in zip(self._entries, steps, strict=True):
            joint_moves[: len(period_steps), entries] = random.permutation(period_steps)
        responses = [self.solve(terms)]
        for move in joint_moves:
            with suppress(SolverError):
                responses.append(self.solve(replace(terms, target=terms.target + move)))
        schedules = [self.by_period(response.schedule) for response in responses if response]
        return responses[0], list(np.swapaxes(schedules, 0, 1)) if schedules else []

    def by_period(self, schedule: Array) -> list[Array]:
        return list(schedule.reshape(self._period_count, -1))

    def join_periods(self, by_period: list[Array], link_values: Array | None) -> Array:
        return np.concatenate(by_period)

    def boundary(self, schedule: Array) -> Array:
        boundary = np.zeros(self._entries.size)
        boundary[self._entries] = self.periods[0].boundary(schedule.reshape(self._period_count, -1))
        return boundary

    def cost(self, schedule: Array) -> float:
        return float(self.periods[0].cost(schedule.reshape(self._period_count, -1)).sum())

    def prices(self, duals: Array) -> tuple[Array, float]:
        return duals[: -self._period_count], float(duals[-self._period_count])

    def outcome(self, schedule: Array, duals: Array) -> Outcome:
        grid, units, entries = self.grid, period_rows(self.grid, "unit")[0], self._entries.shape[1]
        by_period = schedule.reshape(self._period_count, -1)
        p_mw, energy = np.split(by_period[:, entries + 1 :][:, : 2 * len(units)], 2, axis=1)
        outcome = replace(
            Outcome.unknown(grid),
            p_mw=flatten_periods(p_mw, grid.is_lost_load[units]),
            price=duals[: -self._period_count],
            reliability_price=duals[-self._period_count :],
            cost=by_period[:, entries],
        )
        outcome.flow_mw[grid.is_tie] = self.boundary(schedule)[: len(self.groups)]
        for links in grid.extensions:
            outcome.added[links.variables["energy"].values] = energy[:, grid.is_store[units]]
        return outcome
