"""The coordinator's result: the ties, their prices, the payments and the certificate."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np
import xarray as xr

from coupling.coordinator.ending import Ending
from coupling.labelled import Array
from coupling.protocol.settlement import Certificate, Payments, TieResults
from coupling.results.dataset import round_values
from coupling.results.linked import along_time
from coupling.results.options import option_prices, option_volumes
from coupling.results.schema import TIES_PART, to_dataset, variable


def tie_values(ties: TieResults) -> dict[str, Array]:
    of_calls = {}
    if len(flow_mw := ties.call_flow_mw):
        of_calls = (
            {
                "call_tie_flow_mw": flow_mw,
                "call_border_angle_degree": np.degrees(ties.call_angle_rad),
            }
            | option_volumes(flow_mw)
            | option_prices(flow_mw, ties.call_flow_price, ties.call_angle_price)
        )
    return of_calls | {
        "day_ahead_tie_flow_mw": ties.day_ahead_flow_mw,
        "day_ahead_border_angle_degree": np.degrees(ties.day_ahead_angle_rad),
        "tie_flow_mw": ties.flow_mw,
        "border_angle_degree": np.degrees(ties.angle_rad),
        "capacity_price": np.abs(ties.flow_dual),
        "tie_price": ties.flow_price,
        "angle_price": np.radians(ties.angle_price),
        "tie_flow_dual": ties.equation_dual,
    }


def certificate_values(certificate: Certificate) -> dict[str, Any]:
    names = "converged", "feasible", "mismatch_mw", "gap", "round_mismatch_mw"
    rounds = len(certificate.round_mismatch_mw)
    values = {name: getattr(certificate, name) for name in names}
    return values | {"rounds": rounds, "round": 1 + np.arange(rounds)}


def ties_dataset(ending: Ending, attrs: Mapping[str, Any]) -> xr.Dataset:
    """It has the cost of all areas together, and no single area's."""
    course, agreement = ending.course, ending.agreement
    assert course.day_ahead
    ties, costs = course.connection.boundary.ties, (agreement.cost, course.day_ahead.agreement.cost)
    areas = np.array(ties.areas.tolist(), object if isinstance(ties.areas[0], str) else int)
    fixed = {
        "area": areas,
        "tie": ties.labels,
        "tie_name": np.array([tie.name for tie in course.connection.ties], object),
        "tie_from_area": areas[ties.ends[0]],
        "tie_to_area": areas[ties.ends[1]],
    }
    rating_mw = np.abs(course.ratings.rated_mw).max(axis=0)  # (period, tie)
    fixed["tie_limit_mw"] = rating_mw[0]
    values = (
        tie_values(ending.ties)
        | _payment_values(ending.payments)
        | round_values(agreement.rounds, course.markets.boundary.ties)
        | certificate_values(ending.certificate)
        | {
            "end": np.array(["from", "to"]),
            "lower_bound": agreement.final.lower_bound,
            "day_ahead_rounds": course.day_ahead.rounds,
            "bytes_exchanged": sum(agreement.bytes),
            "warnings": "\n".join(filter(None, [ending.shortcoming, *course.connection.notes])),
        }
    )
    if (proof := course.day_ahead.proof).is_known:
        values |= {"day_ahead_gap": proof.gap, "day_ahead_lower_bound": proof.lower_bound}
        values["fast_start_gap"] = agreement.proof.gap
    else:
        values.pop("uplift_payment", None)
    if agreement.called:
        fixed["call"] = agreement.called.calls.labels
        values["call_error_mw"] = agreement.called.calls.error_mw.reshape(len(fixed["call"]), -1)
    else:
        values.pop("option_payment", None)
    if course.realised_flow_mw is not None:
        values["realised_tie_flow_mw"] = course.realised_flow_mw.ravel()
    attrs = {**attrs, "part": TIES_PART}
    if not course.periods.are_linked:
        return to_dataset(fixed | values | {"cost": costs[0], "day_ahead_cost": costs[1]}, attrs)
    ds = along_time(course.periods, to_dataset(values, attrs), fixed)
    if course.ratings.are_profiled:
        ds["tie_limit_mw"] = variable("tie_limit_mw", rating_mw, ("time",))
    totals = zip(("total_cost", "day_ahead_total_cost"), costs, strict=True)
    return ds.assign({name: variable(name, cost) for name, cost in totals})


def _payment_values(by_area: list[Payments] | None) -> dict[str, Array]:
    """By period, and then by area. What an area lacks without trade is its own affair."""
    names = [field.name for field in fields(Payments) if not field.name.startswith("shortfall")]
    if by_area is None:
        return {}
    return {name: np.ravel([getattr(area, name) for area in by_area], order="F") for name in names}
