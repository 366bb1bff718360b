"""Real time between separate nets: a market of one period for each step, in turn."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from coupling.coordinator.exchange import Exchange
from coupling.coordinator.markets import Markets
from coupling.errors import InputError
from coupling.labelled import Array
from coupling.protocol.boundary import Boundary, Start
from coupling.protocol.real_time import AskSteps, Balance, KeepBalance, Steps


def common_steps(exchange: Exchange) -> Steps:
    """An area whose table has one row for each period follows the others' steps."""
    replies = exchange.ask_all(AskSteps())
    finest = max(replies, key=lambda steps: len(steps.period))
    for area, steps in zip(exchange.areas, replies, strict=True):
        is_same = np.array_equal(steps.period, finest.period) and np.allclose(
            steps.share, finest.share
        )
        if not (is_same or (steps.share == 1).all()):
            raise _other_steps(area)
    return finest


def _other_steps(area: Any) -> InputError:
    return InputError(
        f"The table actual of area {area} has other steps than another area's. Give all the same "
        "times, or one row for each period."
    )


def balance(
    steps: Steps,
    exchange: Exchange,
    intraday: Start,
    linked: Boundary,
    markets: Callable[[int], Markets],
) -> Array:
    """Gives the ties' mean flows by (period, tie). `markets` makes those of one period."""
    flow_mw = np.zeros((len(linked.by_period), len(linked.ties.labels) // len(linked.by_period)))
    first_step = np.searchsorted(steps.period, steps.period)
    for k, (period, share) in enumerate(
        zip(steps.period.tolist(), steps.share.tolist(), strict=True)
    ):
        exchange.ask_all(Balance(period, int(k - first_step[k]), share))
        one_period, entries = markets(period), linked.by_period[period]
        schedule = intraday.schedule[entries]
        price = intraday.price[entries] / linked.duration_h[period]
        end_price = np.stack([one_period.boundary.by_tie(price)[0]] * 2)
        agreement = one_period.real_time(Start(schedule, schedule, price, end_price))
        exchange.ask_all(KeepBalance(len(agreement.rounds)))
        flow_mw[period] += share * one_period.boundary.by_tie(agreement.final.sides.mean(axis=0))[0]
    return flow_mw
