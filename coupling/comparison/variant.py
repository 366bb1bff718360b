"""A design together with its own way of holding reserve, and of balancing."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import Any

from coupling.checks import check_choice
from coupling.comparison.cts import CTS
from coupling.comparison.design import Design, label_from
from coupling.comparison.flow_based import FlowBased
from coupling.comparison.nodal import Central, Coupled, NoTrade
from coupling.comparison.ntc import NTC
from coupling.model.settings import PerArea, Settings
from coupling.model.uncertainty import Uncertainty
from coupling.protocol.options import Options

DESIGN_TYPES: dict[str, type[Design]] = {
    kind.name: kind for kind in (NoTrade, NTC, FlowBased, CTS, Coupled, Central)
}


@dataclass(frozen=True, eq=False)
class Variant:
    """For `compare`: a design that holds its reserve, or balances, in a way of its own.

    Each setting is as in `couple`. One that is left out is that of the whole comparison.

    Args:
        design: A design's name, or an `NTC`, `FlowBased` or `CTS`.
        reserve: How reserve is held, such as "deliverable" or `Options(trade=False)`.
        balancing: "coupled" or "domestic". It needs `actual`.
        risk: The accepted chance that an area's forecast error exceeds its reserve.
        cv: The size of the forecast errors. With `uncertainty=Gaussian()`, 0 means no reserve.
        correlation: That between any two forecast errors in one area.
        uncertainty: The model of forecast errors.
        activation_min: The minutes that a unit has to answer a call.
    """

    design: str | Design = "coupled"
    _: KW_ONLY
    reserve: str | Options | None = None
    balancing: str | None = None
    risk: PerArea | None = None
    cv: PerArea | None = None
    correlation: PerArea | None = None
    uncertainty: Uncertainty | Mapping[Any, Uncertainty] | None = None
    activation_min: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.design, Design):
            what = "A design, unless it is an NTC, a FlowBased or a CTS,"
            check_choice(what, self.design, tuple(DESIGN_TYPES))
        Settings(**changes_of(self))  # which checks them

    @property
    def label(self) -> str:
        """Its design's name, with any options and settings that are not the defaults."""
        design = design_of(self)
        return label_from(design.name, design.options | changes_of(self))


def design_of(variant: Variant) -> Design:
    design = variant.design
    return design if isinstance(design, Design) else DESIGN_TYPES[design]()


def changes_of(variant: Variant) -> dict[str, Any]:
    """The settings that it gives."""
    values = {option.name: getattr(variant, option.name) for option in fields(variant)[1:]}
    return {name: value for name, value in values.items() if value is not None}


def settings_of(variant: Variant, common: Settings) -> Settings:
    return replace(common, **changes_of(variant))
