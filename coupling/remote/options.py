"""The keywords of `coordinate` and `join`: what all areas share, and what each decides alone."""

from __future__ import annotations

import math
import os
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any, Self

from coupling.checks import check_number
from coupling.coordinator.choice import MECHANISMS, Method
from coupling.coordinator.run import Mechanism
from coupling.errors import InputError, shown
from coupling.files.reading import Forecasts
from coupling.grid.contingencies import is_all
from coupling.https.status import Progress
from coupling.keywords import about, as_in, described
from coupling.model.constraints import Constraints
from coupling.model.settings import Branches, Settings
from coupling.model.uncertainty import Uncertainty
from coupling.progress import MEANING
from coupling.protocol.commitment import Commitment
from coupling.protocol.disclosure import BOUNDARIES, consent_to
from coupling.protocol.options import Options
from coupling.protocol.polling import Rules
from coupling.protocol.terms import MarketFactory

PathLike = str | os.PathLike[str]
PATIENCE_S = 600.0
#: As the rules' reserve, until the greeting has shown whether any area is a black box.
_OPEN_RESERVE = "default"
_OUTPUT = about("A file for the result, which is written before the market counts as done.")
_PROGRESS = about(f"{MEANING} Or a function that takes each line.")


def _check_seconds(name: str, seconds: float) -> None:
    check_number(name, seconds, lambda value: 0 < value <= math.inf, "a number of seconds above 0")


@dataclass(frozen=True, kw_only=True)
class Coordinating:
    mechanism: str | Mechanism | None = field(
        default=None,
        metadata=about(
            '"offers" or "admm", or an `Offers` or `ADMM` with options. By default it is offers if '
            "every operator discloses enough for that, and else admm."
        ),
    )
    max_rounds: int | None = as_in(Method, "max_rounds")
    start: str = as_in(Method, "start")
    reserve: str | Options = as_in(Settings, "reserve")
    window_min: float = as_in(Settings, "window_min")
    activation_min: float = as_in(Settings, "activation_min")
    balancing: str | None = as_in(
        Settings,
        "balancing",
        '"coupled" or "domestic" for a real-time stage, on each operator\'s own `actual`.',
    )
    contingencies: str | None = as_in(
        Settings,
        "contingencies",
        '"all" for a market that withstands single outages. Each operator may narrow its own.',
    )
    emergency_rating: float = as_in(Settings, "emergency_rating")
    commitment: Commitment | bool = as_in(Settings, "commitment")
    deadline_s: float = field(
        default=PATIENCE_S,
        metadata=about(
            "How long an operator may take to reply, before the market ends without it."
        ),
    )
    wait_s: float | None = field(
        default=None, metadata=about("How long the operators may take to join. By default as long.")
    )
    listen: str | None = field(
        default=None,
        metadata=about(
            'The address to listen on, such as "0.0.0.0" or "10.1.2.3:8700". By default the '
            "loopback address, at the invitations' port."
        ),
    )
    output: PathLike | None = field(default=None, metadata=_OUTPUT)
    progress: Progress = field(default=None, metadata=_PROGRESS)

    def __post_init__(self) -> None:
        _check_seconds("deadline_s", self.deadline_s)
        _check_seconds("wait_s", self.deadline_s if self.wait_s is None else self.wait_s)
        if not (self.contingencies is None or is_all(self.contingencies)):
            raise InputError(
                f"The coordinator knows no branches, so its contingencies are 'all' or None, not "
                f"{shown(self.contingencies)}. Each operator can list its own when it joins."
            )
        settings_of(self.rules([]))

    def for_areas(self, has_black_boxes: bool) -> Self:
        """With the default reserve that such areas can hold."""
        settings = Settings(reserve=self.reserve)
        reserve = settings.with_default_reserve(takes_calls=not has_black_boxes).reserve
        return replace(self, reserve=reserve)

    def rules(self, areas: list[str]) -> Rules:
        is_open = self.mechanism is None
        mechanism = "admm" if self.mechanism is None else self.mechanism
        method = Method(mechanism=mechanism, max_rounds=self.max_rounds, start=self.start)
        name: Any = method.attributes()["mechanism"]
        if name not in ("offers", "admm"):
            raise InputError(f"{name!r} doesn't run between machines. Use 'offers' or 'admm'.")
        settings = Settings(reserve=self.reserve, commitment=self.commitment)
        return Rules(
            areas=tuple(areas),
            mechanism=None if is_open else name,
            options={} if is_open else vars(method.options),
            max_rounds=self.max_rounds,
            start=self.start,
            reserve=_OPEN_RESERVE if settings.has_default_reserve else settings.reserve_kind,
            reserve_options=None if settings.has_default_reserve else settings.reserve_options,
            window_min=self.window_min,
            activation_min=self.activation_min,
            balancing=self.balancing,
            is_secured=self.contingencies is not None,
            emergency_rating=self.emergency_rating,
            commitment=settings.commitment_options if self.commitment else None,
        )


def are_open(rules: Rules) -> bool:
    """Whether their mechanism or their reserve still depends on the areas' consents."""
    return rules.mechanism is None or rules.reserve == _OPEN_RESERVE


def method_of(rules: Rules) -> Method:
    assert rules.mechanism, "it is chosen before the market begins"
    kind = MECHANISMS[rules.mechanism]
    if rules.options.keys() != vars(kind()).keys():
        raise InputError(f"The rules don't give the options of {rules.mechanism}. Use one release.")
    return Method(mechanism=kind(**rules.options), max_rounds=rules.max_rounds, start=rules.start)


def settings_of(rules: Rules) -> Settings:
    """With the defaults for what each operator decides."""
    reserve = Settings.reserve if rules.reserve == _OPEN_RESERVE else rules.reserve
    return Settings(
        day_ahead="coupled",
        reserve=rules.reserve_options or reserve,
        window_min=rules.window_min,
        activation_min=rules.activation_min,
        balancing=rules.balancing,
        contingencies="all" if rules.is_secured else None,
        emergency_rating=rules.emergency_rating,
        commitment=rules.commitment or False,
    )


@dataclass(frozen=True, kw_only=True)
class Joining(Forecasts):
    cv: float = as_in(Settings, "cv")
    correlation: float = as_in(Settings, "correlation")
    risk: float = as_in(Settings, "risk")
    uncertainty: Uncertainty | None = as_in(Settings, "uncertainty")
    value_of_lost_load: float | None = as_in(Settings, "value_of_lost_load")
    contingencies: Branches | None = as_in(
        Settings,
        "contingencies",
        "In a market with contingencies, which of its inner branches may fail. By default all. "
        "Ties always may.",
    )
    monitored: Branches = as_in(
        Settings, "monitored", "Its inner branches whose limits then hold. Those of ties always do."
    )
    constraints: Constraints | None = field(
        default=None,
        metadata=about(
            "A function that takes a `linopy.Model` and the area's data, and adds to it."
        ),
    )
    market: MarketFactory | None = field(
        default=None,
        metadata=about("A market of your own, as a black box for the intraday market."),
    )
    disclose: str | Collection[str] = field(
        default=BOUNDARIES,
        metadata=about(
            'The most that may leave: "boundaries", "offers" or "link-rows". Add ",outages" for '
            'what N-1 security needs, and ",commitment" for what committing units does. '
            "A market that needs more is refused. The higher two are faster, and give away costs."
        ),
    )
    wait_s: float = field(
        default=PATIENCE_S,
        metadata=about("How long to keep calling a coordinator that doesn't answer."),
    )
    journal: PathLike | None = field(
        default=None,
        metadata=about("The file from which it resumes. By default it lies beside the invitation."),
    )
    output: PathLike | None = field(default=None, metadata=_OUTPUT)
    message_log: PathLike | None = field(
        default=None,
        metadata=about("A file for all that it received and disclosed, in full, as JSON lines."),
    )
    progress: Progress = field(default=None, metadata=_PROGRESS)

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_seconds("wait_s", self.wait_s)
        consent_to(self.disclose)
        for name in ("constraints", "market"):
            if not ((given := getattr(self, name)) is None or callable(given)):
                raise InputError(f"{name} must be one function or class, for this area alone.")

    def own_settings(self, area: str | int) -> dict[str, Any]:
        """As keywords of `Settings`, apart from the lists of branches."""
        names = "cv", "correlation", "risk", "uncertainty", "value_of_lost_load"
        constraints = {area: self.constraints} if self.constraints else None
        return {name: getattr(self, name) for name in names} | {"constraints": constraints}

    def forecasts(self, area: str | int) -> Forecasts:
        """The tables are the area's own, with its net's labels."""
        values = {name: getattr(self, name) for name in described(Forecasts)}
        for name in ("profiles", "update", "actual"):
            values[name] = None if values[name] is None else {area: values[name]}
        return Forecasts(**values)
