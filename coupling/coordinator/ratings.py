"""The limits of the ties between separate nets, which profiles may change by period."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from coupling.coordinator.borders import Connection
from coupling.coordinator.exchange import Exchange
from coupling.errors import InputError
from coupling.labelled import Array, or_else
from coupling.protocol.markets import AskRatings, TieRatings
from coupling.protocol.periods import Periods


@dataclass(frozen=True)
class Ratings:
    """Each array is by (lower or upper, period, tie)."""

    profiled_mw: Array  # NaN where neither side's profiles set it
    rated_mw: Array
    flow_limits_mw: Array  # by the ratings and the limits on the angles

    @property
    def are_profiled(self) -> bool:
        return not np.isnan(self.profiled_mw).all()

    def for_ties(self, ties: Array) -> TieRatings | None:
        """What an area that has these ties is told."""
        profiled_mw = self.profiled_mw[..., ties]
        return None if np.isnan(profiled_mw).all() else TieRatings(*profiled_mw)


def agreed_ratings(exchange: Exchange, connection: Connection, periods: Periods) -> Ratings:
    """Where the profiles of both sides set a tie's rating, the tighter holds."""
    ties = connection.boundary.ties
    profiled_mw = low, high = np.full((2, len(periods), len(ties.labels)), np.nan)
    for area, reply in enumerate(exchange.ask_all(AskRatings()) if periods.are_linked else ()):
        if reply is None:
            continue
        its_ties = ties.of(area)[0]
        if reply.min_mw.shape != low[:, its_ties].shape:
            raise InputError(f"The ratings of area {exchange.areas[area]} don't fit its ties.")
        low[:, its_ties] = np.fmax(low[:, its_ties], reply.min_mw)
        high[:, its_ties] = np.fmin(high[:, its_ties], reply.max_mw)
    if (is_crossed := (low > high).any(axis=0)).any():
        raise InputError(
            f"The profiles of its two areas leave {ties.labels[is_crossed.argmax()]} no flow that "
            "both allow. Give it the same limits in both, or a profile in one."
        )

    def of_ties(name: str) -> Array:
        ends = (f"min_{name}", f"max_{name}")
        return np.array([[[getattr(tie, end) for tie in connection.ties]] for end in ends])

    rated_mw = or_else(profiled_mw, of_ties("rated_mw"))
    by_profiles = np.clip(of_ties("angle_flow_mw"), *rated_mw)
    flow_limits_mw = np.where(np.isnan(profiled_mw), of_ties("flow_mw"), by_profiles)
    return Ratings(profiled_mw, rated_mw, flow_limits_mw)
