"""How a table of profiles is to be read. It imports nothing heavy, so that `--help` is quick."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeAlias
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from coupling.errors import InputError, shown
from coupling.keywords import about

if TYPE_CHECKING:
    import os

    import pandas as pd

    Source: TypeAlias = pd.DataFrame | str | os.PathLike[str]


@dataclass(frozen=True, kw_only=True)
class Reading:
    columns: Mapping[Any, str | Sequence[str]] | None = field(
        default=None,
        metadata=about(
            'What each column of the table stands for, such as `{"Actual Load": "load@A MW"}`. '
            "Other columns are then left out."
        ),
    )
    timezone: str | None = field(
        default=None,
        metadata=about(
            'The zone of times that have none, such as "Europe/Berlin", and of the charts. Times '
            "with a zone come back in UTC."
        ),
    )
    dayfirst: bool | None = field(
        default=None,
        metadata=about("Whether 01/02/2026 is 1 February. Needed only if the dates don't show it."),
    )
    hour_ending: bool | None = field(
        default=None,
        metadata=about("Whether a time is the end of its period, if the table doesn't show it."),
    )
    allow_gaps: bool = field(
        default=False, metadata=about("Accept periods that are missing, or have no numbers.")
    )
    encoding: str | None = field(
        default=None, metadata=about("The code page of a file that is not Unicode, such as cp1252.")
    )

    def __post_init__(self) -> None:
        for name in ("dayfirst", "hour_ending"):
            if (value := getattr(self, name)) not in (None, True, False):
                raise InputError(f"{name} must be True, False or None; got {shown(value)}.")
        if self.timezone is not None:
            check_zone(self.timezone)
        if self.columns is not None and not (
            isinstance(self.columns, Mapping)
            and all(isinstance(target, str) for _, target in self.pairs())
        ):
            raise InputError(
                "columns must map the table's headings to targets, such as "
                "{'Actual Load': 'load@A MW'}."
            )

    def pairs(self) -> list[tuple[Any, Any]]:
        """Each heading of `columns` with each of its targets."""
        return [
            (heading, target)
            for heading, targets in (self.columns or {}).items()
            for target in (targets if isinstance(targets, list | tuple) else [targets])
        ]


def check_zone(name: str) -> None:
    try:
        ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, TypeError, OSError):
        raise InputError(
            f"{shown(name)} is no time zone. Use a name like 'Europe/Berlin'."
        ) from None


@dataclass(frozen=True, kw_only=True)
class Forecasts(Reading):
    profiles: Source | None = field(
        default=None,
        metadata=about(
            "A DataFrame or a table of load and available power, with a row for each period. All "
            "rows are one market, linked by ramps and stores, and the result lies along `time`."
        ),
    )
    update: Source | None = field(
        default=None,
        metadata=about(
            "Such a table with a later forecast, on which the intraday market clears. What it "
            "leaves out stays as in `profiles`."
        ),
    )
    actual: Source | None = field(
        default=None,
        metadata=about(
            "Such a table of what really happened, which is balanced in real time. A complete one "
            "may have shorter periods."
        ),
    )

    @property
    def has_periods(self) -> bool:
        return any(table is not None for table in (self.profiles, self.update, self.actual))
