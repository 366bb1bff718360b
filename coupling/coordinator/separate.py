"""The course of a market between separate nets, wherever their operators run.

They find their ties, agree on the periods, and clear the day-ahead and then the intraday market.
Any real time comes last.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from coupling.coordinator.borders import connect
from coupling.coordinator.choice import Method
from coupling.coordinator.exchange import Channel, Exchange
from coupling.coordinator.loop import Agreement
from coupling.coordinator.markets import DayAhead, Markets
from coupling.coordinator.ratings import agreed_ratings
from coupling.coordinator.real_time import balance, common_steps
from coupling.coordinator.run import Round
from coupling.errors import InputError
from coupling.labelled import Array
from coupling.protocol.boundary import Start
from coupling.protocol.commitment import Commitment
from coupling.protocol.markets import AskPeriods, Begin, KeepSchedule
from coupling.protocol.options import Options
from coupling.protocol.periods import ONE_HOUR, Periods, period_suffixes


class Course:
    """Once it is made, the areas are connected, and each has its day-ahead market.

    `clear` sets the attributes below one by one. So if an area falls silent, they show how far the
    market has come.
    """

    day_ahead: DayAhead | None = None
    has_fast_units = False
    intraday: Agreement | None = None
    without_contingencies: Agreement | None = None
    realised_flow_mw: Array | None = None  # (period, tie)

    def __init__(
        self,
        channel: Channel,
        method: Method,
        *,
        is_linked: bool,
        is_secured: bool,
        has_black_boxes: bool,
        commitment: Commitment,
        options: Options | None = None,
        has_real_time: bool = False,
        watch: Callable[[Round], None] = lambda _: None,
        report: Callable[[str], None] = lambda _: None,
    ) -> None:
        if options:
            options.check_for(len(channel.areas))
        exchange = Exchange(channel, "border")
        self.connection = connect(exchange)
        of_tables = exchange.ask_all(AskPeriods(is_linked))
        self.periods = _common_periods(channel.areas, of_tables) if is_linked else ONE_HOUR
        self.ratings = ratings = agreed_ratings(exchange, self.connection, self.periods)
        hour = self.connection.boundary
        its_ties = (hour.ties.of(area)[0] for area in range(len(channel.areas)))
        beginnings = [Begin(self.periods, ratings.for_ties(ties)) for ties in its_ties]
        self._commitment, self._commits = commitment, any(exchange.ask(beginnings))
        if has_real_time and not is_linked:
            raise InputError(
                "balancing needs a table of what really happened, and no area has one."
            )
        self._steps = common_steps(exchange) if has_real_time else None

        def of_one_period(period: int) -> Markets:
            boundary = hour.with_flow_limits(ratings.flow_limits_mw[:, period])
            return Markets(channel, boundary, method, is_secured=False, has_black_boxes=False)

        self._of_one_period = of_one_period
        linked = hour.over(self.periods.duration_h, period_suffixes(self.periods))
        self.markets = Markets(
            channel,
            linked.with_flow_limits(ratings.flow_limits_mw.reshape(2, -1)),
            method,
            is_secured=is_secured,
            has_black_boxes=has_black_boxes,
            options=options,
            watch=watch,
            report=report,
        )

    @property
    def day_ahead_start(self) -> Start:
        assert self.day_ahead
        return self.day_ahead.agreement.as_start(self.markets.boundary)

    def clear(self) -> Agreement:
        """Gives the intraday market's agreement."""
        markets = self.markets
        self.day_ahead = day_ahead = markets.day_ahead(self._commitment if self._commits else None)
        keep = KeepSchedule(day_ahead.rounds, replace(day_ahead.proof, lower_bound=np.nan))
        self.has_fast_units = any(Exchange(markets.channel, "intraday").ask_all(keep))
        start, commitment = markets.first_terms(self.day_ahead_start), self._commitment
        self.intraday = markets.intraday(start, None, commitment if self.has_fast_units else None)
        if markets.is_secured:
            self.without_contingencies = markets.without_contingencies(
                self.day_ahead_start, commitment if self._commits else None
            )
        if self._steps and self.intraday.final.is_agreed:
            exchange, start = (
                Exchange(markets.channel, "real time"),
                self.intraday.as_start(markets.boundary),
            )
            self.realised_flow_mw = balance(
                self._steps, exchange, start, markets.boundary, self._of_one_period
            )
        return self.intraday


def _common_periods(areas: list[Any], of_tables: list[Periods | None]) -> Periods:
    given = [(area, periods) for area, periods in zip(areas, of_tables, strict=True) if periods]
    if not given:
        raise InputError("profiles has no table for any area. Give one, or leave it out.")
    (first_area, first), *others = given
    for area, periods in others:
        if not _are_the_same(periods, first):
            raise InputError(
                f"The tables of areas {first_area} and {area} have different periods: "
                f"{len(first)} from {first.time[0]}, and {len(periods)} from {periods.time[0]}. "
                "Give every area the same times, lengths and time zone."
            )
    return first


def _are_the_same(periods: Periods, other: Periods) -> bool:
    return bool(
        len(periods) == len(other)
        and periods.time.dtype.kind == other.time.dtype.kind
        and periods.timezone == other.timezone
        and (periods.time == other.time).all()
        and np.allclose(periods.duration_h, other.duration_h)
    )
