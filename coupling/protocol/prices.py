"""The prices on ties, and the payments at them, from what is known at the ties' two ends.

Arrays by (end, tie) have the from-end first. `model/duals.py` explains the duals.
"""

from __future__ import annotations

import numpy as np

from coupling.labelled import Array, total_by, typical
from coupling.protocol.boundary import Ties
from coupling.tolerances import AGREEMENT


def trades_nothing(boundary: Array, day_ahead: Array) -> bool:
    """Whether an optimum keeps the day-ahead boundary, and so is also that with the ties held.

    Both are by (flow or angle, tie).
    """
    return bool((np.abs(boundary - day_ahead) <= AGREEMENT * typical(day_ahead[0], 0.0)).all())


def equation_dual(ties: Ties, end_price: Array, limit_dual: Array) -> Array:
    """xi: the part of an AC tie's price spread that no limit explains."""
    return np.where(ties.susceptance != 0, end_price[0] - end_price[1] - limit_dual, 0.0)


def flow_price(ties: Ties, end_price: Array, limit_dual: Array, charge: Array) -> Array:
    """What the from-side is paid for flow. It shares the worth of a tie's limits evenly.

    `charge`, by (end, tie), is what an area's own constraints put on a tie. That area bears it.
    """
    xi = equation_dual(ties, end_price, limit_dual)
    half_spread = (xi + limit_dual + charge.sum(axis=0)) / 2 - charge[1]
    return ties.shares[1] * end_price[1] + half_spread


def implied_flow_dual(
    ties: Ties,
    end_price: Array,
    angle_price: Array,
    explained: Array,
    flow_mw: Array,
    near_mw: float,
) -> Array:
    """The dual of a tie's own limit, for an area that doesn't give it.

    It is the part of the price spread that is neither loop flow nor otherwise `explained`, and it
    is 0 unless the flow is within `near_mw` of that limit.
    """
    spread = ties.shares[0] * end_price[0] - ties.shares[1] * end_price[1]
    is_ac = ties.susceptance != 0
    loop_flow = np.divide(
        angle_price * ties.angle_scale, ties.susceptance, 0 * flow_mw, where=is_ac
    )
    dual = spread + loop_flow - explained
    room_mw = np.where(dual < 0, ties.max_flow_mw - flow_mw, flow_mw - ties.min_flow_mw)
    return np.where(room_mw <= near_mw, dual, 0.0)


def payments(
    ties: Ties,
    end_price: Array,
    flow_mw: Array,
    traded_mw: Array,
    paid: Array,
    for_use: Array,
    period_count: int,
) -> dict[str, Array]:
    """By period and then by area: what it receives, and its halves of the congestion rents.

    By tie, `traded_mw` is the flow less that without trade, and `paid` is what the to-side pays
    the from-side. `for_use` is as `payments_for_use` gives it.
    """
    period = np.arange(period_count).repeat(len(flow_mw) // period_count)
    holders = (ties.ends + len(ties.areas) * period).ravel()

    def on_sides(from_side: Array, to_side: Array) -> Array:
        return total_by(holders, np.append(from_side, to_side), len(for_use))

    spread = ties.shares[1] * end_price[1] - ties.shares[0] * end_price[0]
    return {
        "payment": on_sides(paid, -paid) + for_use,
        "congestion_rent": on_sides(*[spread * flow_mw / 2] * 2),
        "traded_congestion_rent": on_sides(*[spread * traded_mw / 2] * 2),
    }


def uplift_payments(gain: Array, duration_h: Array) -> Array:
    """By period and then by area: what makes up the loss of any area that has one over all periods.

    `gain` is by area. The others pay in proportion to their gains, as far as those go.
    """
    loss, win = np.fmax(-gain, 0.0), np.fmax(gain, 0.0)
    made_up = min(loss.sum(), win.sum())
    received = made_up * (loss / (loss.sum() or 1.0) - win / (win.sum() or 1.0))
    return np.outer(duration_h / duration_h.sum(), received).ravel()


def payments_for_use(charges: Array, takes_part: Array) -> Array:
    """By area: its share of the takings of interfaces and rows of security, less its charges.

    Both arguments are by (row, area). A row's takings are shared evenly among its areas.
    """
    shares = takes_part / takes_part.sum(axis=1, keepdims=True).clip(1)
    return charges.sum(axis=1) @ shares - charges.sum(axis=0)
