"""Why a market is infeasible: it is cleared again with some limits relaxed, at a price.

One operator who knows everything can do that, and so can the areas by rounds. Either way each area
learns what it lacks, and `explanation` puts that into words.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypeVar

from coupling.errors import InfeasibleError, listed
from coupling.protocol.messages import Request
from coupling.protocol.options import Options
from coupling.tolerances import NOTICEABLE

Cleared = TypeVar("Cleared")
_SHED = "give a value_of_lost_load (--value-of-lost-load)"


@dataclass(frozen=True)
class Relaxation:
    """What may give way. Only that has a cost: 1 for each MW.

    "reserve": an area may hold less than it needs, or leave a call unmet. "balance": with no
    reserve, a bus may lack power or have too much. "security": a branch may be overloaded after an
    outage. "cap": the units may miss a cap.
    """

    kind: Literal["reserve", "balance", "security", "cap"]
    keeps_outages: bool = False
    holds_ties: bool = False  # at their day-ahead flows
    most_mw: Mapping[Any, float] | None = None  # of reserve; the areas give way in this proportion


@dataclass(frozen=True)
class Overload:
    outage: str
    branch: str
    period: str  # what a label ends in, to name its period
    mw: float

    def __str__(self) -> str:
        return f"the outage of {self.outage} overloads {self.branch}{self.period} by {_mw(self.mw)}"


@dataclass(frozen=True)
class UnmetCall:
    call: str
    period: str  # as for an overload
    mw: float

    def __str__(self) -> str:
        return f"the call '{self.call}'{self.period} is missed by {_mw(self.mw)}"


@dataclass(frozen=True)
class Shortage:
    """What gave way. An area of linked periods is labelled with its period."""

    short_mw: dict[Any, float] = field(default_factory=dict)
    surplus_mw: dict[Any, float] = field(default_factory=dict)
    overloads: tuple[Overload, ...] = ()
    unmet_calls: tuple[UnmetCall, ...] = ()  # `short_mw` then has each area's worst
    missed_caps: dict[str, float] = field(default_factory=dict)  # negative below a lower limit

    @staticmethod
    def of_all(areas: Sequence[Shortage]) -> Shortage:
        """Both areas of a tie may name the same overload."""
        short = {label: mw for area in areas for label, mw in area.short_mw.items()}
        surplus = {label: mw for area in areas for label, mw in area.surplus_mw.items()}
        overloads = sorted(
            (overload for area in areas for overload in area.overloads),
            key=lambda overload: overload.mw,
        )
        worst = {(overload.branch, overload.period): overload for overload in overloads}.values()
        least = NOTICEABLE * max(
            [0.0, *short.values(), *surplus.values(), *(overload.mw for overload in worst)]
        )
        return Shortage(
            {label: mw for label, mw in short.items() if mw > least},
            {label: mw for label, mw in surplus.items() if mw > least},
            tuple(
                sorted(
                    (overload for overload in worst if overload.mw > least),
                    key=lambda overload: -overload.mw,
                )
            ),
            _summed(call for area in areas for call in area.unmet_calls if call.mw > least),
            {cap: by for area in areas for cap, by in area.missed_caps.items()},
        )


def _summed(parts: Iterable[UnmetCall]) -> tuple[UnmetCall, ...]:
    """Each call of each period once, with the worst first."""
    totals = Counter[tuple[str, str]]()
    for part in parts:
        totals[part.call, part.period] += part.mw  # type: ignore[assignment]
    return tuple(UnmetCall(*case, mw) for case, mw in totals.most_common())


@dataclass(frozen=True)
class Circumstances:
    """What decides the remedies that an error suggests."""

    is_intraday: bool
    is_linked: bool
    is_updated: bool
    is_secured: bool
    has_reserve: bool
    options: Options | None  # if the market holds any
    may_shed_load: bool  # in every area
    has_caps: bool
    has_commitment: bool
    constrained_areas: tuple[Any, ...]  # that have constraints of a user's
    overloaded: tuple[str, ...]  # by the day-ahead schedule itself

    @staticmethod
    def of_all(areas: Sequence[Circumstances]) -> Circumstances:
        return replace(
            areas[0],
            is_updated=any(area.is_updated for area in areas),
            has_reserve=any(area.has_reserve for area in areas),
            may_shed_load=all(area.may_shed_load for area in areas),
            has_caps=any(area.has_caps for area in areas),
            has_commitment=any(area.has_commitment for area in areas),
            constrained_areas=tuple(name for area in areas for name in area.constrained_areas),
            overloaded=tuple(dict.fromkeys(label for area in areas for label in area.overloaded)),
        )


@dataclass(frozen=True)
class AskCircumstances(Request[Circumstances]):
    pass


#: Clears the relaxed market. It gives None if even that is infeasible.
Relax = Callable[[Relaxation], Shortage | None]


def explanation(relax: Relax, market: Circumstances) -> InfeasibleError | None:
    """The error that says who is short, or None if nothing has to give way."""
    if market.has_caps and (shortage := relax(Relaxation("cap", keeps_outages=True))):
        return _caps_missed(shortage.missed_caps, market) if shortage.missed_caps else None
    secures_calls = market.is_secured and market.options
    if secures_calls and (shortage := relax(Relaxation("reserve", keeps_outages=True))):
        return _calls_unmet(shortage, market, True) if shortage.unmet_calls else None
    if market.is_secured and (shortage := relax(Relaxation("security", keeps_outages=True))):
        return _insecure(shortage.overloads, market) if shortage.overloads else None
    if market.is_intraday or market.options:
        if (shortage := relax(Relaxation("reserve"))) is not None:
            if shortage.unmet_calls:
                return _calls_unmet(shortage, market)
            return (
                _short_of_reserve(_fairly(relax, shortage), market) if shortage.short_mw else None
            )
        if market.is_intraday and not (market.is_updated or market.is_linked):
            return _out_of_reach(market)
    shortage = relax(Relaxation("balance"))
    return None if shortage == Shortage() else _unbalanced(shortage, market)


def on_held_ties(
    cheapest: Callable[[dict[Any, float], bool], Cleared | None], relax: Relax, tries_angles: bool
) -> tuple[Cleared, dict[Any, float]] | None:
    """The cheapest schedule that keeps every tie's day-ahead flow, and the reserve that it lacks.

    With `tries_angles` it keeps the border angles too, if it can do so and lack nothing. `cheapest`
    takes the reserve that areas are let off, and whether the angles are held.
    """
    if tries_angles and (cleared := cheapest({}, True)):
        return cleared, {}
    if (lacking := relax(Relaxation("reserve", keeps_outages=True))) is None:
        return None
    cleared = cheapest(lacking.short_mw, False)
    return (cleared, lacking.short_mw) if cleared else None


def _fairly(relax: Relax, least: Shortage) -> Shortage:
    """Many splits have the same total. This one is in proportion to what each area lacks on its
    day-ahead tie flows, as far as the network allows, so that a sound area is not named.
    """
    alone = relax(Relaxation("reserve", holds_ties=True))
    return (alone and relax(Relaxation("reserve", most_mw=alone.short_mw))) or least


def _mw(value: float) -> str:
    return f"{value:.{2 if value >= 0.1 else 6}f} MW"


def _by_area(mw: Mapping[Any, float]) -> str:
    return listed(f"area {area} by {_mw(value)}" for area, value in mw.items())


def _relax_your_own(market: Circumstances) -> str:
    areas = listed(market.constrained_areas)
    return f" Or relax the constraints that you gave for area {areas}." * bool(areas)


def _or_shed(market: Circumstances) -> str:
    return f" Or {_SHED}, so that load may go unserved at that price." * (not market.may_shed_load)


def _on_commitment(market: Circumstances) -> str:
    if market.is_intraday:
        text = (
            " A unit that is off day-ahead can start only if start_notice_min is within window_min."
        )
    else:
        text = " Check min_up_h, min_down_h and on_before_h too: this is with the best commitment."
    return text * market.has_commitment


def _name(market: Circumstances) -> str:
    return "intraday" if market.is_intraday else "day-ahead"


def _short_of_reserve(shortage: Shortage, market: Circumstances) -> InfeasibleError:
    return InfeasibleError(
        "The reserve can't be met, even with trade. It falls short in "
        f"{_by_area(shortage.short_mw)}. Lower cv, raise risk or window_min, or add capacity."
        + _or_shed(market)
        + _on_commitment(market)
        + _relax_your_own(market),
        shortage.short_mw,
    )


def _caps_missed(missed: Mapping[str, float], market: Circumstances) -> InfeasibleError:
    phrases = (
        f"{cap} is {'above' if by > 0 else 'below'} its limit by {abs(by):.6g}"
        for cap, by in missed.items()
    )
    remedies = ["Widen that limit in net.cap"] + ["lower cv"] * market.has_reserve
    remedies += [_SHED] * (not market.may_shed_load)
    return InfeasibleError(
        f"The {_name(market)} market can't keep its share of a cap. At best, {listed(phrases, 5)} "
        f"over all its hours. {', '.join(remedies)}, or clear more hours as one market."
        + _on_commitment(market)
    )


def _calls_unmet(
    shortage: Shortage, market: Circumstances, after_outages: bool = False
) -> InfeasibleError:
    trades = bool(market.options and market.options.trade)
    error = InfeasibleError(
        f"The {_name(market)} market can't hold room for all calls"
        f"{' after the outages' * after_outages}{', even with trade' * trades}. "
        f"At best, {listed(map(str, shortage.unmet_calls), 5)}. Lower cv, raise risk or "
        f"activation_min, {'raise emergency_rating, ' * after_outages}"
        f"{'let the areas trade options, ' * (not trades)}or {_SHED}."
        f"{_on_commitment(market)}{_relax_your_own(market)}",
        shortage.short_mw,
    )
    for unmet in shortage.unmet_calls:
        error.unmet_call_mw.setdefault(unmet.call, unmet.mw)
    return error


def _out_of_reach(market: Circumstances) -> InfeasibleError:
    """The forecast is that of the day-ahead market, and yet no schedule meets it."""
    if market.overloaded:
        return InfeasibleError(
            f"The day-ahead schedule overloads {listed(market.overloaded)}, and the units can't "
            "ramp far enough to relieve that. Use day_ahead='joint', or a longer window_min."
        )
    if market.constrained_areas:
        return InfeasibleError(
            f"The intraday market is infeasible. Use a longer window_min.{_relax_your_own(market)}"
        )
    return InfeasibleError("The units can't ramp far enough to turn a DC link round.")


def _unbalanced(shortage: Shortage | None, market: Circumstances) -> InfeasibleError:
    if shortage is None:
        return InfeasibleError(
            f"The {_name(market)} market is infeasible: whatever is injected, the phase shifts or "
            "the least flows that are asked for break a limit. Check shift_degree, and the limits "
            "of branches, angles and interfaces." + _relax_your_own(market)
        )
    sentences = [f"The {_name(market)} market is infeasible."]
    if shortage.short_mw:
        sentences.append(
            f"Supply falls short of the forecast in {_by_area(shortage.short_mw)}: add capacity, "
            f"raise branch limits or lower the load.{_or_shed(market)}"
        )
    if shortage.surplus_mw:
        sentences.append(
            "The least possible output exceeds what can be used in "
            f"{_by_area(shortage.surplus_mw)}: lower min_p_mw, take units out of service or raise "
            "branch limits."
        )
    if market.is_linked:
        sentences.append("Ramp rates and the stores' energy count too.")
    if market.is_intraday:
        sentences.append("Units stay within window_min of the day-ahead schedule.")
    text = " ".join(sentences) + _on_commitment(market) + _relax_your_own(market)
    return InfeasibleError(text, shortage.short_mw, shortage.surplus_mw)


def _insecure(overloads: Iterable[Overload], market: Circumstances) -> InfeasibleError:
    phrases = map(str, overloads)
    remedies = ["Raise emergency_rating or those branches' limits", "lower min_p_mw"]
    remedies += ["lower cv"] * market.has_reserve
    remedies += [_SHED] * (not market.may_shed_load)
    error = InfeasibleError(
        f"The {_name(market)} market can't be made secure. At best, {listed(phrases, 5)}. "
        f"{', '.join(remedies)}, or leave those outages out of contingencies."
    )
    for overload in overloads:
        error.overload_mw.setdefault((overload.outage, overload.branch), overload.mw)
    return error
