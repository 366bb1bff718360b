"""The settings that define a market, checked when they are made."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, TypeAlias

import pandas as pd

from coupling.errors import Faults, InputError
from coupling.labelled import LARGEST, Array, area_key
from coupling.model.uncertainty import Gaussian, Uncertainty

PerArea = float | Mapping[Any, float]
Areas: TypeAlias = str | int | Mapping[Any, Hashable] | pd.Series | None

_RANGES: dict[str, tuple[Callable[[float], bool], str]] = {
    "cv": (lambda value: 0 <= value <= 1e3, "a number from 0 to 1000, such as 0.06 for 6 %"),
    "correlation": (lambda value: -1 <= value <= 1, "a number from -1 to 1"),
    "risk": (lambda value: 0 < value <= 0.5, "above 0 and at most 0.5, such as 0.05 for 5 %"),
    "value_of_lost_load": (lambda value: 0 < value <= LARGEST, "a price above 0, up to 1e12"),
}
RESERVES = ("aggregate", "deliverable", "as_printed")


@dataclass(frozen=True)
class Settings:
    """The keywords that `couple` and `clear_centrally` share; `couple` describes them."""

    areas: Areas = None
    cv: PerArea = 0.06
    correlation: PerArea = 1.0
    risk: PerArea = 0.05
    window_min: float = 60.0
    day_ahead: str = "joint"
    reserve: str = "aggregate"
    uncertainty: Uncertainty | Mapping[Any, Uncertainty] | None = None
    value_of_lost_load: PerArea | None = None

    def __post_init__(self) -> None:
        for name, (valid, wanted) in _RANGES.items():
            for where, value in _entries(name, getattr(self, name)):
                if value is not None or getattr(Settings, name) is not None:
                    check_number(where, value, valid, wanted)
        for where, value in _entries("uncertainty", self.uncertainty):
            if not isinstance(value, Uncertainty | None):
                raise InputError(
                    f"{where} must be a coupling.Gaussian, coupling.Empirical or "
                    f"coupling.DistributionFree, not {type(value).__name__}."
                )
        check_number("window_min", self.window_min, lambda v: v >= 0, "a number of minutes from 0")
        check_choice("day_ahead", self.day_ahead, ("joint", "net"))
        check_choice("reserve", self.reserve, RESERVES)

    def by_area(self, name: str, areas: Array, faults: Faults) -> list[Any]:
        """A per-area setting in the order of `areas`. An area that is left out gets the default."""
        given = getattr(self, name)
        default = Gaussian() if name == "uncertainty" else getattr(Settings, name)
        if not isinstance(given, Mapping | pd.Series):
            return [default if given is None else given] * len(areas)
        keys = [area_key(area) for area in areas]
        values = {area_key(area): value for area, value in given.items() if value is not None}
        unknown = [key for key in values if key not in keys]
        faults.add("area", unknown, name, "no such area", f"Use one of {', '.join(keys)}")
        return [values.get(key, default) for key in keys]


def _entries(name: str, given: Any) -> list[tuple[str, Any]]:
    if isinstance(given, Mapping | pd.Series):
        return [(f"{name} of area {area}", value) for area, value in given.items()]
    return [(name, given)]


def check_number(name: str, value: Any, valid: Callable[[float], bool], wanted: str) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not valid(float(value)):
        raise InputError(f"{name} must be {wanted}; got {value!r}.")


def check_count(name: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number from {least} up; got {value!r}.")


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")
