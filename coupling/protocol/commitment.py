"""How hard to search for the best commitment, and what a search has proved."""

from __future__ import annotations

import math
from dataclasses import dataclass

from coupling.checks import check_count, check_number
from coupling.protocol.fields import Estimate, Limit


@dataclass(frozen=True)
class Commitment:
    """The options for deciding which `committable` units run.

    Args:
        gap: The search stops once its cost is proved to be within this share of the best.
        time_limit_s: After this long it stops as soon as it has a schedule, and warns.
        look_ahead_h: In a series, how many hours of the next day a day-ahead market looks at.
        seed: Of the search's random choices. Another may find other units within the same gap.
    """

    gap: float = 0.002
    time_limit_s: Limit = 600.0
    look_ahead_h: float = 24.0
    seed: int = 0

    def __post_init__(self) -> None:
        check_number("gap", self.gap, lambda v: 0 <= v < 1, "a share from 0, such as 0.002")
        check_number("time_limit_s", self.time_limit_s, lambda v: v > 0, "a number of seconds")
        check_number("look_ahead_h", self.look_ahead_h, lambda v: 0 <= v <= 24, "from 0 to 24")
        check_count("seed", self.seed, least=0, most=2**31 - 1)


@dataclass(frozen=True)
class Proof:
    """No commitment costs less than `lower_bound`. The chosen one costs the share `gap` more."""

    gap: Estimate
    lower_bound: Estimate
    hit_time_limit: bool = False

    @property
    def is_known(self) -> bool:
        return not math.isnan(self.gap)

    @staticmethod
    def of(cost: float, lower_bound: float, hit_time_limit: bool) -> Proof:
        bound = float(min(lower_bound, cost))
        return Proof(float(cost - bound) / (abs(float(cost)) or 1.0), bound, bool(hit_time_limit))


#: Of a market that had no choice of commitment.
NO_PROOF = Proof(math.nan, math.nan)
