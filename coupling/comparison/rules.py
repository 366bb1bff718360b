"""Which designs are compared, and on what terms."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from coupling.checks import check_choice, check_number
from coupling.comparison.design import Design
from coupling.comparison.variant import Variant, changes_of, design_of
from coupling.errors import InputError, shown


@dataclass(frozen=True)
class Rules:
    variants: dict[str, Variant]  # by label. A plain design is one that changes no setting.
    redispatch: str
    markup: float
    has_real_time: bool = False  # or else what happened is met by redispatch
    own_day_ahead: bool = False
    control: bool = False

    def __post_init__(self) -> None:
        check_choice("redispatch", self.redispatch, ("domestic", "joint"))
        check_number("markup", self.markup, lambda v: 0 <= v <= 1e12, "a price from 0")
        for name in ("own_day_ahead", "control"):
            if not isinstance(value := getattr(self, name), bool):
                raise InputError(f"{name} must be True or False; got {shown(value)}.")

    @property
    def designs(self) -> dict[str, Design]:
        return {label: design_of(variant) for label, variant in self.variants.items()}

    @property
    def holds_exports(self) -> bool:
        return self.redispatch == "domestic"

    @property
    def has_common_start(self) -> bool:
        """Whether all designs are bound to have one day-ahead schedule, and one reserve."""
        return not (self.own_day_ahead or any(map(changes_of, self.variants.values())))

    def digest_parts(self) -> list[Any]:
        """What a checkpoint must have been made with, beside each variant's settings."""
        designs = [[label, *design.as_plain_data] for label, design in self.designs.items()]
        # What the first release lacked counts only where it is used, so that its digests hold.
        later = ["own_day_ahead"] * self.own_day_ahead + ["control"] * self.control
        return [designs, self.redispatch, float(self.markup), *later]


def variants_by_label(designs: Any) -> dict[str, Variant]:
    """From names, designs or variants, or from a mapping of your own labels to those."""
    if isinstance(designs, Mapping):
        labels, given = list(map(str, designs)), list(designs.values())
    else:
        is_single = isinstance(designs, str) or not hasattr(designs, "__iter__")
        labels, given = [], [designs] if is_single else list(designs)
    variants = [design if isinstance(design, Variant) else Variant(design) for design in given]
    if not (labels := labels or [variant.label for variant in variants]):
        raise InputError("designs is empty. Leave it out to compare them all.")
    if repeated := [label for label in labels if labels.count(label) > 1]:
        raise InputError(
            f"Two designs would be called {repeated[0]!r}. Give each once, or label them yourself "
            "with designs={'tight': ..., 'loose': ...}."
        )
    return dict(zip(labels, variants, strict=True))
