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

KINDS: dict[str, type[Design]] = {
    kind.name: kind for kind in (NoTrade, NTC, FlowBased, CTS, Coupled, Central)
}


@dataclass(frozen=True)
class Rules:
    designs: dict[str, Design]  # by label
    redispatch: str
    markup: float

    def __post_init__(self) -> None:
        check_choice("redispatch", self.redispatch, ("domestic", "joint"))
        check_number("markup", self.markup, lambda v: 0 <= v <= 1e12, "a price from 0")

    def described(self) -> list[Any]:
        """All that a checkpoint must have been made with."""

        def plain(value: Any) -> Any:
            return [[str(key), own] for key, own in value.items()] if is_by_area(value) else value

        designs = [
            [label, own.name, *(plain(getattr(own, each.name)) for each in fields(own))]
            for label, own in self.designs.items()
        ]
        return [designs, self.redispatch, float(self.markup)]


def labelled(designs: Any) -> dict[str, Design]:
    """From names, designs, or a mapping of your own labels to either."""
    designs = list(KINDS) if designs is None else designs
    is_one = isinstance(designs, str | Design) or not hasattr(designs, "__iter__")
    given = designs.values() if isinstance(designs, Mapping) else [designs] if is_one else designs
    found = list(map(_design, given))
    labels = list(map(str, designs)) if isinstance(designs, Mapping) else [d.label for d in found]
    if not labels:
        raise InputError("designs is empty. Leave it out to compare them all.")
    if twice := [label for label in labels if labels.count(label) > 1]:
        raise InputError(
            f"Two designs would be called {twice[0]!r}. Give each once, or label them yourself "
            "with designs={'tight': ..., 'loose': ...}."
        )
    return dict(zip(labels, found, strict=True))


def _design(given: Any) -> Design:
    if isinstance(given, Design):
        return given
    check_choice("A design, unless it is an NTC, a FlowBased or a CTS,", given, tuple(KINDS))
    return KINDS[given]()
