"""The settings that define a market. Functions, flags and attributes all take them from here.

It imports nothing heavy, so that the command's `--help` is quick.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self, TypeGuard

from coupling.checks import check_choice, check_number
from coupling.errors import InputError
from coupling.keywords import about, described
from coupling.protocol.commitment import Commitment
from coupling.protocol.options import OPTIONS, Options

if TYPE_CHECKING:
    import xarray as xr

    from coupling.grid.areas import Areas
    from coupling.model.constraints import Constraints
    from coupling.model.uncertainty import Uncertainty

BALANCING = ("coupled", "domestic")
PerArea = float | Mapping[Any, float]
Branches = str | Collection[str] | Mapping[str, Mapping[str, Any]]


class _Unset(str):
    """A default that gives way to circumstances, unlike the same word from the user."""


@dataclass(frozen=True, kw_only=True)
class Settings:
    areas: Areas = field(
        default=None,
        metadata=about(
            "A column of `net.bus`, a mapping from bus to area, or a number of areas to split "
            "the grid into. By default the column `area`, or else `zone`."
        ),
    )
    cv: PerArea = field(
        default=0.06,
        metadata=about(
            "The size of the forecast error of each load, and of wind and sun: its standard "
            "deviation, as a share of its power. An element's own `sigma_mw` comes first.",
            valid=lambda value: 0 <= value <= 1e3,
            wanted="a number from 0 to 1000, such as 0.06 for 6 %",
            per_area=True,
        ),
    )
    correlation: PerArea = field(
        default=1.0,
        metadata=about(
            "The correlation between any two forecast errors in one area.",
            valid=lambda value: -1 <= value <= 1,
            wanted="a number from -1 to 1",
            per_area=True,
        ),
    )
    risk: PerArea = field(
        default=0.05,
        metadata=about(
            "The accepted chance that an area's forecast error exceeds its reserve.",
            valid=lambda value: 0 < value <= 0.5,
            wanted="above 0 and at most 0.5, such as 0.05 for 5 %",
            per_area=True,
        ),
    )
    window_min: float = field(
        default=60.0,
        metadata=about(
            "The ramp window: the minutes that a unit has to move from its day-ahead output.",
            valid=lambda value: value >= 0,
            wanted="a number of minutes from 0",
        ),
    )
    activation_min: float = field(
        default=15.0,
        metadata=about(
            "The minutes that a unit has to answer a call, with options and in real time.",
            valid=lambda value: value >= 0,
            wanted="a number of minutes from 0",
        ),
    )
    day_ahead: str | xr.Dataset = field(
        default=_Unset("joint"),
        metadata=about(
            'Where the day-ahead schedule comes from. "joint" is one market for the whole grid. '
            '"coupled" has the areas clear it in rounds, as separate nets do by default.'
            ' "net" takes the net\'s own `p_mw`. '
            "An earlier result gives its own day-ahead schedule.",
            choices=("joint", "coupled", "net"),
        ),
    )
    reserve: str | Options = field(
        default=_Unset(OPTIONS),
        metadata=about(
            'How reserve is held. "options" (in Python also an `Options`) holds room up and down '
            'that the areas share. The others schedule it as energy. "aggregate" covers each '
            'area\'s total error. "deliverable" also leaves room on the grid to carry it to the '
            'loads. "as_printed" keeps the paper\'s inequalities, and lets an area dump power. '
            'Where options can\'t run, the default is "aggregate" for the mechanism paper, and '
            'else "deliverable".',
            choices=(OPTIONS, "aggregate", "deliverable", "as_printed"),
        ),
    )
    balancing: str | None = field(
        default=None,
        metadata=about(
            'How `actual` is met. With "coupled" the areas help each other, and with "domestic" '
            'each keeps its scheduled export. By default "coupled". But `compare` and `coordinate` '
            "have a real-time stage only if it is given.",
            choices=BALANCING,
        ),
    )
    uncertainty: Uncertainty | Mapping[Any, Uncertainty] | None = field(
        default=None,
        metadata=about(
            "The model of forecast errors: a `Gaussian` (the default), `Empirical` or "
            "`DistributionFree`.",
            per_area=True,
        ),
    )
    value_of_lost_load: PerArea | None = field(
        default=None,
        metadata=about(
            "The price per MWh at which load may go unserved. By default it must be served.",
            valid=lambda value: 0 < value <= 1e12,
            wanted="a price above 0, up to 1e12",
            per_area=True,
        ),
    )
    contingencies: Branches | None = field(
        default=None,
        metadata=about(
            'The single outages that both markets must withstand: "all", labels or names of lines '
            "and transformers, or pandapower's `nminus1_cases`. By default none."
        ),
    )
    monitored: Branches = field(
        default="all",
        metadata=about(
            "The branches whose limits hold after those outages, given in the same way."
        ),
    )
    emergency_rating: float = field(
        default=1.0,
        metadata=about(
            "What a branch may carry after an outage, as a multiple of its normal limit. Its own "
            "`max_loading_percent_nminus1` comes first.",
            valid=lambda value: 0 < value <= 10,
            wanted="a factor above 0 and up to 10, such as 1.2 for 120 %",
        ),
    )
    commitment: Commitment | bool = field(
        default=True,
        metadata=about(
            "A `Commitment`, with the options for starting and stopping `committable` units. "
            "False ignores that column, so that all units are on."
        ),
    )
    constraints: Mapping[Any, Constraints] | None = field(
        default=None,
        metadata=about(
            "`{area: function}`. Each function takes a `linopy.Model` and its area's data, "
            "and adds constraints, variables or costs of its own."
        ),
    )

    @property
    def follows_net(self) -> bool:
        return isinstance(self.day_ahead, str) and self.day_ahead == "net"

    @property
    def is_coupled(self) -> bool:
        return isinstance(self.day_ahead, str) and self.day_ahead == "coupled"

    @property
    def commitment_options(self) -> Commitment:
        return self.commitment if isinstance(self.commitment, Commitment) else Commitment()

    @property
    def reserve_kind(self) -> str:
        return OPTIONS if isinstance(self.reserve, Options) else self.reserve

    @property
    def reserve_options(self) -> Options | None:
        """None unless the reserve is held as options."""
        if isinstance(self.reserve, Options):
            return self.reserve
        return Options() if self.reserve == OPTIONS else None

    @property
    def has_default_reserve(self) -> bool:
        return isinstance(self.reserve, _Unset)

    def with_default_reserve(self, *, is_paper: bool = False, takes_calls: bool = True) -> Self:
        """With options where they can run, unless the user has named a reserve.

        The paper's algorithm gets the paper's reserve. A black box takes no calls, and nor does the
        model of `build_model`.
        """
        if not self.has_default_reserve:
            return self
        kind = "aggregate" if is_paper else OPTIONS if takes_calls else "deliverable"
        return replace(self, reserve=kind)

    def for_actual(self, actual: object) -> Self:
        """With the default of `balancing`, if there is a table to balance."""
        if actual is None and self.balancing:
            raise InputError("balancing needs a table of what really happened. Give actual too.")
        return self if actual is None else replace(self, balancing=self.balancing or BALANCING[0])

    def for_net(self, net: object) -> Self:
        """With the default that suits a whole net, or a mapping of separate ones."""
        if are_separate(net) and self.areas is not None:
            raise InputError("Each of the separate nets is one area. Drop areas=.")
        if not isinstance(self.day_ahead, _Unset):
            return self
        return replace(self, day_ahead="coupled" if are_separate(net) else "joint")

    def __post_init__(self) -> None:
        from coupling.model.uncertainty import Uncertainty

        for name, rules in described(Settings).items():
            setting, is_optional = getattr(self, name), getattr(Settings, name) is None
            is_object = (name == "day_ahead" and hasattr(setting, "data_vars")) or (
                name == "reserve" and isinstance(setting, Options)
            )
            if rules.choices and not (is_object or (is_optional and setting is None)):
                check_choice(name, setting, rules.choices)
            entries = [(name, setting)]
            if rules.per_area and is_by_area(setting):
                entries = [(f"{name} of area {area}", value) for area, value in setting.items()]
            for where, value in entries:
                if rules.valid and not (is_optional and value is None):
                    check_number(where, value, rules.valid, rules.wanted)
                if name == "uncertainty" and not isinstance(value, Uncertainty | None):
                    raise InputError(
                        f"{where} must be a coupling.Gaussian, coupling.Empirical or "
                        f"coupling.DistributionFree, not {type(value).__name__}."
                    )
        if not (isinstance(self.commitment, Commitment) or self.commitment in (True, False)):
            raise InputError(
                f"commitment must be True, False or a coupling.Commitment; got {self.commitment!r}."
            )
        functions = {} if self.constraints is None else self.constraints
        if not isinstance(functions, Mapping) or not all(map(callable, functions.values())):
            raise InputError(
                "constraints must map each area to a function of a model and the area's data, "
                "such as {'A': my_cap}."
            )


def are_separate(net: object) -> TypeGuard[Mapping[Any, Any]]:
    """Whether it is a mapping from areas to their own nets. A net is a mapping too."""
    return isinstance(net, Mapping) and not hasattr(net, "bus")


def is_by_area(setting: Any) -> bool:
    """Whether it is a mapping, or a pandas Series."""
    return hasattr(setting, "items")
