"""Which designs are compared, and on what terms."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from coupling.checks import check_choice, check_number
from coupling.comparison.cts import CTS
from coupling.comparison.design import Design
from coupling.comparison.flow_based import FlowBased
from coupling.comparison.nodal import Central, Coupled, NoTrade
from coupling.comparison.ntc import NTC
from coupling.errors import InputError
from coupling.model.settings import is_by_area

DESIGN_TYPES: dict[str, type[Design]] = {
    kind.name: kind for kind in (NoTrade, NTC, FlowBased, CTS, Coupled, Central)
}


@dataclass(frozen=True)
class Rules:
    designs: dict[str, Design]  # by label
    redispatch: str
    markup: float
    has_real_time: bool = False  # or else what happened is met by redispatch

    def __post_init__(self) -> None:
        check_choice("redispatch", self.redispatch, ("domestic", "joint"))
        check_number("markup", self.markup, lambda v: 0 <= v <= 1e12, "a price from 0")

    def digest_parts(self) -> list[Any]:
        """All that a checkpoint must have been made with."""

        def plain(option: Any) -> Any:
            if is_by_area(option):
                return [[str(key), value] for key, value in option.items()]
            return option

        designs = [
            [label, design.name, *(plain(getattr(design, field.name)) for field in fields(design))]
            for label, design in self.designs.items()
        ]
        return [designs, self.redispatch, float(self.markup)]


def designs_by_label(designs: Any) -> dict[str, Design]:
    """From names, designs, or a mapping of your own labels to either."""
    designs = list(DESIGN_TYPES) if designs is None else designs
    is_single = isinstance(designs, str | Design) or not hasattr(designs, "__iter__")
    if isinstance(designs, Mapping):
        instances = list(map(_design, designs.values()))
        labels = list(map(str, designs))
    else:
        instances = list(map(_design, [designs] if is_single else designs))
        labels = [design.label for design in instances]
    if not labels:
        raise InputError("designs is empty. Leave it out to compare them all.")
    if repeated := [label for label in labels if labels.count(label) > 1]:
        raise InputError(
            f"Two designs would be called {repeated[0]!r}. Give each once, or label them yourself "
            "with designs={'tight': ..., 'loose': ...}."
        )
    return dict(zip(labels, instances, strict=True))


def _design(design_or_name: Any) -> Design:
    if isinstance(design_or_name, Design):
        return design_or_name
    check_choice(
        "A design, unless it is an NTC, a FlowBased or a CTS,", design_or_name, tuple(DESIGN_TYPES)
    )
    return DESIGN_TYPES[design_or_name]()
