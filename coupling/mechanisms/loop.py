"""The one loop of rounds, and what a mechanism supplies to it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import linalg

from coupling.areas.messages import Close, Exact, Open, Opening, angle_shifts
from coupling.errors import InfeasibleError
from coupling.labelled import Array, typical, weighted_median
from coupling.mechanisms.exchange import Exchange
from coupling.mechanisms.screening import Screening
from coupling.model.boundary import Boundary
from coupling.model.protocol import Terms

_SIZE_FOR_TOLERANCE_MW = 3000.0  # smaller areas get a tolerance in proportion
_ANGLE_REACH = 10.0  # times the reach of flows
_FLAT = 3e-8  # of the prices: a slope that is within the solvers' tolerance of none
_STIFFEST = 4.0  # ties, in the areas' susceptances, whose angles still count in full


@dataclass(frozen=True)
class Start:
    """The public day-ahead result on the boundary, and the terms from which a run begins."""

    day_ahead: Array
    boundary: Array
    price: Array  # of the boundary, as paid to the from-side
    end_price: Array  # (end, tie)
    is_flat: bool = False
    lower_bound: float = -np.inf  # from a run with fewer rows


@dataclass(frozen=True)
class Round:
    """The terms after one round. What a mechanism doesn't have is NaN."""

    sides: Array  # (end, entry): each side's boundary
    price: Array  # by entry
    end_price: Array | None = None
    capacity_price: Array | None = None
    cost: float = np.nan
    lower_bound: float = np.nan
    converged: bool = False
    seems_infeasible: bool = False  # as far as the areas have looked, which is no proof
    is_near: bool = False  # to the end, so that its schedule is worth screening

    @property
    def mismatch_mw(self) -> float:
        return float(np.abs(self.sides[0] - self.sides[1]).max(initial=0.0))


@dataclass(frozen=True)
class Ending:
    """How a mechanism leaves things: its last terms, and each area's closing message."""

    final: Round
    closes: list[Close]
    agreed: bool  # whether the areas' schedules fit together


class Refused(InfeasibleError):
    """A mechanism's own finding that the areas can't agree, before the shortfall is known."""


class Run:
    """One run of a mechanism. It knows the boundary, and what the areas tell it.

    `weight` says, by entry, how much a MW of it counts in a distance. It is 1, except for angles
    where the ties are far stiffer than the areas, which would make those numbers dwarf the flows.
    """

    def __init__(self, shared: Boundary, start: Start, exchange: Exchange) -> None:
        self.shared, self.ties, self.start, self.exchange = shared, shared.ties, start, exchange
        self.own = [shared.of(area) for area in range(len(self.ties.areas))]
        self.openings: list[Opening] = exchange.ask([Open()] * len(self.own))
        sizes, levels, susceptances = np.transpose(
            [(each.size_mw, each.price_level, each.susceptance) for each in self.openings]
        )
        self.size_mw = float(sizes.mean()) or 1.0
        # If only free units run, the prices at the start may be mere rounding errors.
        idle = min(filter(None, (each.idle_price_level for each in self.openings)), default=0.0)
        quoted = weighted_median(levels, sizes * (levels > 0)) or idle or 1.0
        self.price_level = max(quoted, typical(start.end_price, 0.0))
        self.least_cost_scale = 1e-4 * self.price_level * self.size_mw * len(shared.by_period)
        self.reach_mw = 2 * self.size_mw * len(sizes)
        inner = typical(susceptances, np.inf) * _STIFFEST / self.ties.angle_scale
        self.weight = np.where(shared.is_angle, min(inner, 1.0), 1.0)

    def step(self) -> Round:
        raise NotImplementedError

    def closes(self) -> list[Close]:
        """What would give each area its schedule of the last round."""
        return [Close()] * len(self.own)

    def end(self, last: Round) -> Ending:
        return Ending(last, self.closes(), last.converged)

    def terms(self, price: Array, target: Array, penalty: Array | float) -> list[Terms]:
        """Each area's terms, within the ties' limits. `price` is what the from-side is paid."""
        return [
            Terms(
                price=price[entry] * (1 - 2 * side),
                target=target[entry],
                penalty=np.broadcast_to(penalty, price.shape)[entry],
                lower=self.shared.lower[entry],
                upper=self.shared.upper[entry],
                toll=np.zeros(self.shared.is_angle[entry].sum()),
                toll_free_mw=np.zeros(self.shared.is_angle[entry].sum()),
            )
            for entry, side in self.own
        ]

    def bounding(self, price: Array, centre: Array, cost_weight: float = 1.0) -> list[Exact]:
        """Ask each area for its least cost less revenue, at these prices.

        The prices don't pay for shifting all of a group's angles, so one of them may be pinned.
        """
        reach = self.reach_mw * np.where(self.shared.is_angle, _ANGLE_REACH, 1.0) / self.weight
        flat = _FLAT * max(
            cost_weight * self.price_level, np.abs(price / self.weight).max(initial=0)
        )
        requests = []
        for terms, (entry, _), opening in zip(
            self.terms(self.without_shifts(price), centre, 0.0),
            self.own,
            self.openings,
            strict=True,
        ):
            groups, first = np.unique(opening.groups, return_index=True)
            pinned = np.isin(np.arange(len(entry)), first[groups >= 0])
            lower, upper = (np.where(pinned, terms.target, b) for b in (terms.lower, terms.upper))
            posed = replace(terms, lower=lower, upper=upper, cost_weight=cost_weight)
            requests.append(Exact(posed, reach[entry], flat))
        return requests

    def separating(self, direction: Array, centre: Array) -> list[Exact]:
        """Ask each area how far it can go in a direction, whatever the cost."""
        return self.bounding(direction / np.linalg.norm(direction), centre, cost_weight=0.0)

    def are_apart(self, values: Array, hold: Array, mismatch: Array) -> bool:
        """Whether the areas' values on `separating` leave no schedule that suits them all.

        On an agreed boundary the payments cancel, so the least values can't add up to more than 0.
        If no box binds that is a proof, and the run ends.
        """
        apart = bool(values.sum() > 1e-7 * self.size_mw)
        if apart and hold.all():
            raise Refused(
                f"The market is infeasible: in round {self.exchange.round} the areas proved that "
                f"their tie schedules must differ by at least {values.sum():.4g} MW, most of all "
                f"on {self.shared.labels[np.abs(mismatch * self.weight).argmax()]}."
            )
        return apart

    @cached_property
    def in_a_period(self) -> list[tuple[Array, Array, Array]]:
        """By area: its entries among those of one period, its side of each, and their groups."""
        first, found = self.shared.by_period[0], []
        for (entry, side), opening in zip(self.own, self.openings, strict=True):
            own = np.isin(entry, first)
            found.append((np.searchsorted(first, entry[own]), side[own], opening.groups[own]))
        return found

    @cached_property
    def shifts(self) -> Array:
        """(a period's entry, shift): a basis of the mismatches that shifting angles removes."""
        shifts, first = [], self.shared.by_period[0]
        for entry, side, groups in self.in_a_period:
            own = angle_shifts(groups)
            shifts.append(np.zeros((len(own), len(first))))
            shifts[-1][:, entry] = own * (1 - 2 * side)
        every = np.vstack(shifts).T
        basis = linalg.orth(every, rcond=1e-9) if every.size else every
        return basis * self.shared.is_angle[first, None]

    def without_shifts(self, values: Array) -> Array:
        return self.joined(
            [own - self.shifts @ (own @ self.shifts) for own in values[self.shared.by_period]]
        )

    def joined(self, by_period: Any) -> Array:
        """(..., entry): values by (period, ..., a period's entry) along the whole boundary."""
        values = np.moveaxis(by_period, 0, -2)
        whole = np.zeros((*values.shape[:-2], len(self.weight)))
        whole[..., self.shared.by_period] = values
        return whole

    def agrees(self, result: Round, tolerance_mw: float) -> bool:
        """Whether the sides agree, also on a small grid, and on the flow that an angle drives."""
        gap = np.abs(result.sides[0] - result.sides[1])
        gap[self.shared.is_angle] *= np.maximum(
            np.abs(self.ties.mw_per_rad()) / self.ties.angle_scale * self.weight.min(initial=1), 1.0
        )
        return bool((gap <= tolerance_mw * min(1.0, self.size_mw / _SIZE_FOR_TOLERANCE_MW)).all())

    def worth(self, result: Round) -> float:
        """What the mismatch would cost at the round's prices."""
        return float(np.abs(result.price * (result.sides[0] - result.sides[1])).sum())

    def cost_scale(self, cost: float) -> float:
        """What a gap is a share of: the cost, unless that happens to be near zero."""
        return max(abs(cost), self.least_cost_scale)

    def refusal(self, area: int, condition: str = "whatever flows on its ties") -> Refused:
        return Refused(
            f"Area {self.ties.areas[area]} has no feasible schedule in round "
            f"{self.exchange.round}, {condition}."
        )

    def by_side(self, values: list[Array]) -> Array:
        """The areas' values by their own entries, as one array (end, entry)."""
        joined = np.zeros(self.shared.ends.shape)
        for (entry, side), own in zip(self.own, values, strict=True):
            joined[side, entry] = own
        return joined


class Mechanism:
    """The options of a mechanism."""

    name: ClassVar[str]
    default_rounds: ClassVar[int]
    with_tolls: ClassVar[bool] = False

    def begin(self, shared: Boundary, start: Start, exchange: Exchange) -> Run:
        raise NotImplementedError


@dataclass(frozen=True)
class Record:
    """All that a finished run produced."""

    rounds: list[Round]
    ending: Ending
    reports: list[Any]
    bytes: int
    least_cost_scale: float
    screenings: int


def run_rounds(
    begin: Callable[[Boundary, Start, Exchange], Run],
    shared: Boundary,
    start: Start,
    exchange: Exchange,
    max_rounds: int,
    watch: Callable[[Round], None],
    is_secured: bool = False,
) -> Record:
    """Whenever a screening finds rows of security, the run begins again from where it is."""
    screening = Screening(shared, exchange) if is_secured else None
    if screening and screening.finds_rows(None):
        start = _with_rows(screening, start)
    run, rounds = begin(screening.shared if screening else shared, start, exchange), list[Round]()
    while True:
        exchange.round += 1
        last, is_final = run.step(), len(rounds) + 1 == max_rounds
        ending = run.end(last) if last.converged or is_final else None
        is_due = last.is_near or (ending and ending.agreed)
        is_insecure = bool(
            screening and is_due and screening.finds_rows(ending.closes if ending else run.closes())
        )
        rounds.append(replace(last, converged=last.converged and not is_insecure))
        watch(rounds[-1])
        if ending and (is_final or not is_insecure):
            break
        if screening and is_insecure:
            reached = {"boundary": last.sides.mean(axis=0), "price": last.price, "is_flat": False}
            start = replace(start, **reached, lower_bound=np.fmax(last.lower_bound, -np.inf))
            start = _with_rows(screening, start)
            run = begin(screening.shared, start, exchange)
    if is_insecure:
        ending = Ending(replace(ending.final, converged=False), ending.closes, agreed=False)
    reports, screenings = exchange.ask(ending.closes), screening.count if screening else 0
    return Record(rounds, ending, reports, exchange.bytes, run.least_cost_scale, screenings)


def _with_rows(screening: Screening, start: Start) -> Start:
    widened, (day_ahead, flow) = screening.shared.widened, screening.add_rows()
    return replace(
        start,
        day_ahead=widened(start.day_ahead, day_ahead),
        boundary=widened(start.boundary, flow),
        price=widened(start.price, 0 * flow),
    )
