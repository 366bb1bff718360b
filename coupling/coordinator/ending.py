"""How a market between operators that run apart ends: settled, or as far as it came."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from coupling.coordinator.loop import Agreement, CutShort
from coupling.coordinator.separate import Course
from coupling.coordinator.settlement import settle, unsettled
from coupling.protocol.messages import Silence
from coupling.protocol.settlement import Certificate, Finish, Payments, TieResults


@dataclass(frozen=True)
class Ending:
    """`agreement` is that of the last `market` in which the areas have a schedule."""

    course: Course
    market: Literal["day-ahead", "intraday"]
    agreement: Agreement
    ties: TieResults
    payments: list[Payments] | None  # by area
    shortcoming: str = ""

    @property
    def certificate(self) -> Certificate:
        final, cost, least = (
            self.agreement.final,
            self.agreement.cost,
            self.agreement.least_cost_scale,
        )
        gap = (cost - final.lower_bound) / (max(abs(cost), least) or 1.0)
        return Certificate(
            converged=bool(final.converged),
            feasible=bool(final.is_agreed),
            mismatch_mw=final.mismatch_mw,
            gap=gap if final.is_agreed else np.nan,
            least_cost_scale=least,
            round_mismatch_mw=np.array([round_.mismatch_mw for round_ in self.agreement.rounds]),
            screenings=self.agreement.screenings,
            fast_starts=replace(self.agreement.proof, lower_bound=np.nan),
        )

    def message_to(self, area: int) -> Finish:
        return Finish(
            market=self.market,
            ties=self.ties.of(self.course.markets.boundary.ties.of(area)[0]),
            payments=self.payments[area] if self.payments else None,
            certificate=self.certificate,
            has_market_without_contingencies=self.course.without_contingencies is not None,
            is_balanced=self.course.realised_flow_mw is not None,
            bytes=self.agreement.bytes[area],
            shortcoming=self.shortcoming,
        )


def run_to_the_end(course: Course) -> Ending:
    """Clear and settle. If an area falls silent, end on the best schedule that all have agreed on.

    Raises `Silence` if there is none.
    """
    try:
        agreement = course.clear()
        ties, payments = settle(course, agreement)
        return Ending(course, "intraday", agreement, ties, payments, _if_unconverged(agreement))
    except Silence as silence:
        if course.day_ahead is None:
            raise
        market: Literal["day-ahead", "intraday"] = "intraday"
        if course.intraday and course.intraday.final.is_agreed:
            agreement = course.intraday
            state = "The intraday market had closed, so its schedule stands, but it is not settled."
            state = f"{state} {_if_unconverged(agreement)}".strip()
        elif isinstance(silence, CutShort):
            agreement = silence.agreement
            state = (
                "The result is the best intraday schedule on which all areas had agreed by then. "
                "Its prices are provisional, and it is not settled."
            )
        else:
            market, agreement = "day-ahead", _as_fallback(course.day_ahead.agreement)
            state = (
                "No intraday schedule had been agreed, so the result is the day-ahead schedule. "
                "That holds no reserve, and knows of no update."
            )
        ties = unsettled(course, agreement)
        return Ending(course, market, agreement, ties, None, f"{silence} {state}")


def _if_unconverged(agreement: Agreement) -> str:
    if agreement.final.converged:
        return ""
    state = (
        "The result is the best schedule so far on which all areas agree, at provisional prices."
        if agreement.final.is_agreed
        else "There is no schedule yet on which all areas agree: the result is the last round's."
    )
    return (
        f"The market did not converge in {len(agreement.rounds)} rounds. {state} Raise max_rounds."
    )


def _as_fallback(day_ahead: Agreement) -> Agreement:
    """The day-ahead agreement in the place of an intraday one, of which it proves nothing."""
    final = replace(day_ahead.final, converged=False, is_agreed=False, lower_bound=-np.inf)
    return replace(
        day_ahead,
        final=final,
        rounds=[],
        screenings=0,
        bytes=(0,) * len(day_ahead.bytes),
        called=None,
    )
