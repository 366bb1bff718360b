"""The payments of a market between operators that run apart, found by messages.

It follows the rule of `analysis/settlement.py`, which needs the whole grid:

1. The areas find their schedules without trade. Each tries to keep its day-ahead boundary alone. If
   one can't, or if outages or calls bind them, they clear a market with the ties held.
   That is needless if a market without traded options has kept the day-ahead boundary by itself.
2. Each gives its prices at its tie ends, and those of its priced rows that involve other areas.
3. Where such a row has a flow that an area relays, that area says what trade has added to it.

Each area then works out its own gain. With traded options, 2 and 3 are done twice: for the step to
the market in which each area holds its own reserve, and for the step from there.

Arrays by *state* have the schedule first, and then what each call changes.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from coupling.coordinator.exchange import Exchange
from coupling.coordinator.loop import Agreement
from coupling.coordinator.separate import Course
from coupling.labelled import Array, or_else, positions, typical
from coupling.protocol.boundary import Boundary
from coupling.protocol.markets import MarketName
from coupling.protocol.periods import period_suffixes
from coupling.protocol.prices import (
    equation_dual,
    flow_price,
    implied_flow_dual,
    payments,
    payments_for_use,
    trades_nothing,
    uplift_payments,
)
from coupling.protocol.settlement import (
    AskChanges,
    AskGain,
    AskTieEnds,
    Hold,
    Payments,
    PricedRows,
    TieEnds,
    TieResults,
)

_MARKET = "settlement"


class _Baseline(NamedTuple):
    """The market that a step counts from."""

    market: MarketName | None  # None where each area has tried to keep its boundary alone
    boundary: Array  # (flow or border angle, state, tie), with the angles in rad
    shortfall_mw: Array  # (period, area): the reserve that it lacks; NaN if it has no schedule


def unsettled(course: Course, agreement: Agreement) -> TieResults:
    """What the coordinator knows of the ties from the rounds alone."""
    boundary, called = course.markets.boundary, agreement.called
    day_ahead = boundary.by_tie(course.day_ahead_start.day_ahead)
    scale, zero = boundary.ties.angle_scale, np.zeros(len(boundary.ties.labels))
    flow_mw, angle_rad = _agreed(boundary, agreement)
    price = boundary.by_tie(agreement.final.price)
    return TieResults(
        day_ahead_flow_mw=day_ahead[0],
        day_ahead_angle_rad=day_ahead[1] / scale,
        day_ahead_shift_rad=zero,
        flow_mw=flow_mw[0],
        angle_rad=angle_rad[0],
        shift_rad=zero,
        flow_price=price[0],
        angle_price=price[1] * scale,
        flow_dual=np.nan * zero,
        equation_dual=np.nan * zero,
        call_flow_mw=flow_mw[1:],
        call_angle_rad=angle_rad[1:],
        call_flow_price=np.nan * flow_mw[1:],
        call_angle_price=called.angle_price * scale if called else flow_mw[1:],
        call_flow_dual=np.nan * flow_mw[1:],
        call_outage_dual=np.nan * flow_mw[1:],
    )


def _agreed(boundary: Boundary, agreement: Agreement) -> Array:
    """(flow or border angle, state, tie), with the angles in rad."""
    states = boundary.by_tie(agreement.final.sides.mean(axis=0))[:, None]
    if called := agreement.called:
        states = np.hstack([states, [called.flow_mw, called.border_angle]])
    return states / np.array([1.0, boundary.ties.angle_scale])[:, None, None]


def settle(course: Course, agreement: Agreement) -> tuple[TieResults, list[Payments]]:
    """The ties with their final prices, and each area's payments."""
    markets, exchange = course.markets, Exchange(course.markets.channel, _MARKET)
    trades_options = bool(markets.options and markets.options.trade)
    own = markets.with_own_reserve(course.day_ahead_start) if trades_options else None
    if own and _trades_nothing(course, own):
        baseline = _lacking_nothing(course, "own reserve", own)
    elif markets.options and not trades_options and _trades_nothing(course, agreement):
        baseline = _lacking_nothing(course, "intraday", agreement)
    else:
        baseline = _without_trade(course, exchange, agreement)
    if own:
        energy = _step(course, exchange, "own reserve", own, baseline)[1]
        uplift = _uplift(course, exchange, energy["payment"], baseline)
        halfway = _Baseline("own reserve", _agreed(markets.boundary, own), baseline.shortfall_mw)
        results, received = _step(course, exchange, "intraday", agreement, halfway)
        received["option_payment"] = received["payment"]
        for name in ("payment", "traded_congestion_rent"):
            received[name] = received[name] + energy[name]
    else:
        results, received = _step(course, exchange, "intraday", agreement, baseline)
        uplift = _uplift(course, exchange, received["payment"], baseline)
        received["option_payment"] = np.full(len(uplift), np.nan if trades_options else 0.0)
    received |= {"uplift_payment": uplift, "payment": received["payment"] + uplift}
    count = len(course.periods)
    by_area = [
        Payments(
            **{name: values.reshape(count, -1)[:, area] for name, values in received.items()},
            shortfall_without_trade_mw=baseline.shortfall_mw[:, area],
        )
        for area in range(len(exchange.areas))
    ]
    return results, by_area


def _step(
    course: Course, exchange: Exchange, market: MarketName, agreement: Agreement, start: _Baseline
) -> tuple[TieResults, dict[str, Array]]:
    """A market's ties with their prices, and the payments for the step to it from the start."""
    boundary, replies = course.markets.boundary, exchange.ask_all(AskTieEnds(market, start.market))
    end_price, rows = _by_end(course, replies, "price")[0], [reply.rows for reply in replies]
    results = _priced(course, unsettled(course, agreement), replies)
    change = _agreed(boundary, agreement) - start.boundary
    of_flow = np.vstack([results.flow_price, results.call_flow_price])
    of_angle = np.vstack([results.angle_price, results.call_angle_price])
    paid = (of_flow * change[0] + of_angle * change[1]).sum(axis=0)
    for_use = _for_use(course, rows, _changes(course, agreement, exchange, rows, change[0]))
    received = payments(
        boundary.ties, end_price, results.flow_mw, change[0, 0], paid, for_use, len(course.periods)
    )
    return _from_the_references(course, results, replies), received


def _uplift(course: Course, exchange: Exchange, payment: Array, baseline: _Baseline) -> Array:
    """Only the cost of a fast start can make an area lose, so only then are the gains asked for."""
    if not course.has_fast_units:
        return np.zeros(len(payment))
    in_all = payment.reshape(len(course.periods), -1).sum(axis=0)
    gain = np.array(exchange.ask([AskGain(float(received)) for received in in_all]))
    needs_no_trade = (baseline.shortfall_mw == 0).all(axis=0)
    return uplift_payments(np.where(needs_no_trade, gain, np.nan), course.periods.duration_h)


def _trades_nothing(course: Course, agreement: Agreement) -> bool:
    """Without trade, areas decide on their fast units alone, which makes it another market."""
    by_tie, final = course.markets.boundary.by_tie, agreement.final
    is_kept = trades_nothing(
        by_tie(final.sides.mean(axis=0)), by_tie(course.day_ahead_start.day_ahead)
    )
    return is_kept and final.converged and not course.has_fast_units


def _lacking_nothing(course: Course, market: MarketName, agreement: Agreement) -> _Baseline:
    boundary = course.markets.boundary
    shortfall_mw = np.zeros((len(course.periods), len(boundary.ties.areas)))
    return _Baseline(market, _agreed(boundary, agreement), shortfall_mw)


def _without_trade(course: Course, exchange: Exchange, intraday: Agreement) -> _Baseline:
    """Its ties have their day-ahead flows."""
    markets, start = course.markets, course.day_ahead_start
    boundary, areas = markets.boundary, range(len(exchange.areas))
    day_ahead, can_hold = boundary.by_tie(start.day_ahead), [False for _ in areas]
    if not (binds_areas := markets.is_secured or markets.options or boundary.shares_a_cap):
        can_hold = exchange.ask([Hold(start.day_ahead[boundary.of(area)[0]]) for area in areas])
    if not all(can_hold) and not markets.has_black_boxes:
        cleared = markets.without_trade(start, day_ahead[1] if binds_areas else None)
        if cleared:
            agreement, short_mw = cleared
            by_label = {str(label): mw for label, mw in short_mw.items()}
            shortfall_mw = [
                [by_label.get(f"{area}{suffix}", 0.0) for area in exchange.areas]
                for suffix in period_suffixes(course.periods)
            ]
            held = _agreed(boundary, agreement)
            held[0, 0] = day_ahead[0]
            return _Baseline("without trade", held, np.array(shortfall_mw))
    held = 0 * _agreed(boundary, intraday)
    held[:, 0] = day_ahead[0], day_ahead[1] / boundary.ties.angle_scale
    return _Baseline(None, held, np.tile(np.where(can_hold, 0.0, np.nan), (len(course.periods), 1)))


def _by_end(course: Course, replies: list[TieEnds], name: str) -> Array:
    """(..., end, tie): a field of the areas' replies."""
    ties = course.markets.boundary.ties
    values = np.zeros((*getattr(replies[0], name).shape[:-1], *ties.ends.shape))
    for area, reply in enumerate(replies):
        its_ties, side = ties.of(area)
        values[..., side, its_ties] = getattr(reply, name)
    return values


def _priced(course: Course, results: TieResults, replies: list[TieEnds]) -> TieResults:
    """With the prices that follow from both ends' duals."""
    ties, labels = course.markets.boundary.ties, course.connection.boundary.ties.labels
    end_price, charge = _by_end(course, replies, "price"), _by_end(course, replies, "charge")
    of_rows = np.zeros((len(end_price), len(course.periods), len(labels)))
    for rows in (reply.rows for reply in replies):
        tie = positions(labels, rows.flows)
        of_rows[..., tie[tie >= 0]] += _kept_dual(course, rows, replies) @ rows.factors[:, tie >= 0]
    shared, duals = (
        of_rows.reshape(len(end_price), -1),
        _by_end(course, replies, "flow_dual").sum(axis=1),
    )
    others = shared[0] + duals[1:].sum(axis=0) - charge.sum(axis=0)
    implied = implied_flow_dual(
        ties,
        end_price[0],
        results.angle_price / ties.angle_scale,
        others - _by_end(course, replies, "marginal_cost").sum(axis=0),
        results.flow_mw,
        near_mw=1e-3 * typical(np.append(ties.min_flow_mw, ties.max_flow_mw)),
    )
    flow_dual = or_else(duals[0], implied)
    in_calls = zip(end_price[1:], (duals + shared)[1:], strict=True)
    call_flow_price = [flow_price(ties, *call, 0 * charge) for call in in_calls]
    return replace(
        results,
        flow_price=flow_price(ties, end_price[0], flow_dual + others, charge),
        flow_dual=flow_dual,
        equation_dual=equation_dual(ties, end_price[0], flow_dual + others),
        call_flow_price=np.reshape(call_flow_price, duals[1:].shape),
        call_flow_dual=duals[1:],
        call_outage_dual=_by_end(course, replies, "outage_dual").sum(axis=1)[1:],
    )


def _kept_dual(course: Course, rows: PricedRows, replies: list[TieEnds]) -> Array:
    """An area's duals, but with the keeper's for a shared interface, as the result has that."""
    dual = rows.dual.copy()
    for row, name in enumerate(rows.names):
        if (keeper := course.connection.keepers.get(name)) is not None:
            kept = replies[keeper].rows
            dual[..., row] = kept.dual @ (kept.names == name)
    return dual


def _from_the_references(course: Course, results: TieResults, replies: list[TieEnds]) -> TieResults:
    """With the angles counted from each island's reference node."""
    island = course.connection.island
    # (market, period, tie). Only the ties at the reference's piece have been given a shift.
    given = _by_end(course, replies, "shift_rad").reshape(2, 2, len(course.periods), len(island))
    shift = np.zeros((2, len(course.periods), len(island)))
    for number in np.unique(island[island >= 0]):
        of_island = given[..., island == number]
        found = of_island.max(axis=(1, 3), initial=0) + of_island.min(axis=(1, 3), initial=0)
        shift[..., island == number] = found[..., None]
    day_ahead, intraday = shift.reshape(2, -1)
    return replace(
        results,
        day_ahead_angle_rad=results.day_ahead_angle_rad + day_ahead,
        day_ahead_shift_rad=day_ahead,
        angle_rad=results.angle_rad + intraday,
        shift_rad=intraday,
    )


class _Change(NamedTuple):
    """What trade adds to a flow that is in some area's priced row."""

    mw: Array  # (state, period)
    share: Array  # by area: how much of it counts as that area's use


def _changes(
    course: Course,
    agreement: Agreement,
    exchange: Exchange,
    rows: list[PricedRows],
    traded_mw: Array,
) -> dict[str, _Change]:
    """By label: of the ties, and of those relayed flows that the rows have."""
    ties, boundary = course.connection.boundary.ties, agreement.boundary
    one_area = np.eye(len(exchange.areas))
    traded_mw = traded_mw.reshape(len(traded_mw), len(course.periods), len(ties.labels))
    changes = {
        label: _Change(traded_mw[..., tie], one_area[ties.ends[:, tie]].mean(axis=0))
        for tie, label in enumerate(ties.labels)
    }
    relayed = boundary.relayed[0]
    sender = dict(zip(boundary.labels[relayed], boundary.ends[0, relayed], strict=True))
    wanted = dict.fromkeys(
        flow for of_area in rows for flow in of_area.flows if flow not in changes
    )
    if wanted:
        requests = [
            AskChanges(np.array([f for f in wanted if sender[f"the flow of {f}"] == area], object))
            for area in range(len(exchange.areas))
        ]
        for area, reply in enumerate(exchange.ask(requests)):
            for flow, mw in zip(requests[area].flows, reply.mw.T, strict=True):
                changes[flow] = _Change(mw[None], one_area[area])  # no call prices it
    return changes


def _for_use(course: Course, rows: list[PricedRows], changes: dict[str, _Change]) -> Array:
    """By period and then by area, as `payments_for_use` gives it."""
    shape = len(course.periods), len(rows)
    charges, takes_part = dict[object, Array](), dict[object, Array]()  # by row
    for area, of_area in enumerate(rows):
        for row, name in enumerate(of_area.names):
            use_mw, is_in_row = np.zeros((len(of_area.dual), *shape)), np.zeros(len(rows), bool)
            use_mw[..., area] = of_area.inner_change_mw[..., row]
            is_in_row[area] = of_area.has_inner[row]
            for flow, factor in zip(of_area.flows, of_area.factors[row], strict=True):
                use_mw += factor * np.multiply.outer(*changes[flow])
                is_in_row |= factor * changes[flow].share != 0
            key = name or (area, row)  # the parts of an interface make one row
            charges[key] = charges.get(key, 0.0) - (of_area.dual[..., [row]] * use_mw).sum(axis=0)
            takes_part[key] = takes_part.get(key, False) | is_in_row
    by_period = np.reshape(list(charges.values()), (-1, *shape)).swapaxes(0, 1)
    parts = np.reshape(list(takes_part.values()), (-1, len(rows)))
    return np.concatenate([payments_for_use(of_period, parts) for of_period in by_period])
