"""The terms on which reserve is held as options. It imports nothing heavy, for `--help`."""

from __future__ import annotations

from dataclasses import dataclass, fields

from coupling.checks import check_number
from coupling.errors import InputError, shown

OPTIONS = "options"  # as a value of the setting `reserve`


@dataclass(frozen=True, repr=False)
class Options:
    """Reserve as room to move: units are scheduled for the forecast, and can answer each call.

    A *call* is one forecast error, of one area or of all together, upward or downward.

    Args:
        fee: What a MW of room costs for an hour, up or down. A unit's `reserve_cost` comes first.
        trade: Whether areas may call on each other. If not, each keeps its export in every call.
        correlation: That between the forecast errors of any two areas.
    """

    fee: float = 0.0
    trade: bool = True
    correlation: float = 0.0

    def __post_init__(self) -> None:
        check_number("fee", self.fee, lambda v: 0 <= v <= 1e12, "a price from 0, up to 1e12")
        check_number("correlation", self.correlation, lambda v: -1 <= v <= 1, "from -1 to 1")
        if self.trade not in (True, False):
            raise InputError(f"trade must be True or False; got {shown(self.trade)}.")
        for name, kind in (("fee", float), ("trade", bool), ("correlation", float)):
            object.__setattr__(self, name, kind(getattr(self, name)))

    def __repr__(self) -> str:
        """Without the defaults, as it labels the points of a sweep."""
        given = [field for field in fields(self) if getattr(self, field.name) != field.default]
        return f"Options({', '.join(f'{f.name}={getattr(self, f.name)}' for f in given)})"

    def check_for(self, area_count: int) -> None:
        if self.correlation * (area_count - 1) < -1 - 1e-12:
            raise InputError(
                f"The errors of {area_count} areas can't all have the correlation "
                f"{self.correlation:g}. Give Options a correlation of "
                f"{-1 / (area_count - 1):.4g} or more."
            )
