"""What the areas share: their ties, and the list of quantities on which they must agree."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from coupling.labelled import Array, is_of
from coupling.protocol.calls import Called

CAP = "cap"  # the table of those interfaces that limit units' outputs over all periods


@dataclass(frozen=True)
class Ties:
    """What is public about the branches between areas."""

    areas: Array
    labels: Array
    ends: Array  # (2, tie): the positions in `areas` of the from-side and of the to-side
    susceptance: Array  # MW/rad; 0 for a DC link, and infinite for a branch with no reactance
    shift_rad: Array
    shares: Array  # (2, tie): MW drawn at the from-end, and delivered at the to-end, per MW of flow
    is_lossy: Array  # so that it may not run against another such link
    min_flow_mw: Array
    max_flow_mw: Array
    end_points: Array  # (2, tie): numbers that are equal where ties end at the same node
    angle_scale: float  # MW/rad: the median susceptance, which turns border angles into MW

    def of(self, area: int) -> tuple[Array, Array]:
        """An area's ties, and its side of each: 0 at the from-end and 1 at the to-end."""
        return _held_by(self.ends, area)

    def boundary(self, flow_mw: Array, end_angles_rad: Array) -> Array:
        """(2, tie): each tie's flow, and the mean of its end angles in MW."""
        mean = end_angles_rad.mean(axis=0) * self.angle_scale
        return np.stack([flow_mw, np.where(self.susceptance != 0, mean, 0.0)])

    def end_angles_rad(self, boundary: Array) -> Array:
        """(2, tie): the angles at the from-end and to-end that a boundary stands for."""
        ac = self.susceptance != 0
        across = np.where(ac, boundary[0] / np.where(ac, self.susceptance, 1) + self.shift_rad, 0)
        return boundary[1] / self.angle_scale + np.outer([0.5, -0.5], across)

    def mw_per_rad(self) -> Array:
        """What an error of angle on each tie amounts to. No reactance counts as a typical one."""
        return np.where(np.isinf(self.susceptance), self.angle_scale, self.susceptance)

    def range_mw(self, reach_mw: float) -> tuple[Array, Array]:
        """The middle of each tie's range, and half its width. A one-sided range gets this reach."""
        low, high = self.min_flow_mw, self.max_flow_mw
        unlimited = np.isinf(low) & np.isinf(high)
        low = np.where(unlimited, 0.0, np.where(np.isinf(low), high - 2 * reach_mw, low))
        high = np.where(unlimited, 0.0, np.where(np.isinf(high), low + 2 * reach_mw, high))
        return (low + high) / 2, np.where(unlimited, np.inf, (high - low) / 2)


@dataclass(frozen=True)
class Boundary:
    """The quantities that two areas each hold a copy of. It is all that a mechanism knows.

    The entries, all in MW, are each tie's flow, each tie's border angle, and then each subtotal:
    one area's part of an interface whose limit another area keeps. A price is paid to an entry's
    from-side, which for a subtotal is the area that has the part. Those are the *plain* entries.
    With options they come again for each call that has a slot, as what it changes. Last come any
    inner flows that an area relays to another, for that one's rows of security.
    """

    ties: Ties
    labels: Array
    ends: Array  # (2, entry), as for the ties
    lower: Array
    upper: Array
    is_angle: Array
    flow_per_angle: Array  # the MW that a MW of it would drive over its tie; 0 but for an angle
    by_period: Array  # (period, entry): the positions of each period's own
    duration_h: Array
    called: Array  # (period, slot, plain entry): likewise
    relayed: Array  # (period, flow): likewise

    @staticmethod
    def on(ties: Ties, subtotals: Array, holders: Array, duration_h: Array) -> Boundary:
        """Ties and subtotals come period by period. `holders` are the ends of the subtotals."""
        counts = len(ties.labels), len(ties.labels), len(subtotals)
        free = np.append(np.where(ties.susceptance != 0, np.inf, 0.0), np.full(counts[2], np.inf))
        kinds = "the flow of " + ties.labels, "the angle of " + ties.labels, subtotals
        by_period = entries_by_period(counts, len(duration_h))
        flow_per_angle = np.abs(ties.mw_per_rad()) / ties.angle_scale
        return Boundary(
            ties=ties,
            labels=np.concatenate(kinds),
            ends=np.hstack([ties.ends, ties.ends, holders]),
            lower=np.append(ties.min_flow_mw, -free),
            upper=np.append(ties.max_flow_mw, free),
            is_angle=np.repeat([False, True, False], counts),
            flow_per_angle=np.pad(flow_per_angle, (counts[0], counts[2])),
            by_period=by_period,
            duration_h=duration_h,
            called=np.zeros((len(duration_h), 0, by_period.shape[1]), int),
            relayed=np.zeros((len(duration_h), 0), int),
        )

    def over(self, duration_h: Array, suffixes: Array) -> Boundary:
        """This boundary of one hour, repeated for periods whose labels end in these suffixes."""
        ties, periods = self.ties, np.arange(len(duration_h))
        subtotals = slice(2 * len(ties.labels), None)
        by_tie = "ends susceptance shift_rad shares is_lossy min_flow_mw max_flow_mw"
        columns: dict[str, Any] = {
            name: np.tile(getattr(ties, name), len(periods)) for name in by_tie.split()
        }
        points = np.hstack([ties.end_points + k * ties.end_points.size for k in periods])
        ties = replace(
            ties, **columns, labels=(ties.labels + suffixes[:, None]).ravel(), end_points=points
        )
        labels = (self.labels[subtotals] + suffixes[:, None]).ravel()
        return Boundary.on(ties, labels, np.tile(self.ends[:, subtotals], len(periods)), duration_h)

    def with_flow_limits(self, limits_mw: Array) -> Boundary:
        """With other limits on the ties' flows, by (lower or upper, tie)."""
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[: limits_mw.shape[1]], upper[: limits_mw.shape[1]] = limits_mw
        ties = replace(self.ties, min_flow_mw=limits_mw[0], max_flow_mw=limits_mw[1])
        return replace(self, ties=ties, lower=lower, upper=upper)

    def holding(self, entries: Array, values: Array | float) -> Boundary:
        """With these entries fixed."""
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[entries] = upper[entries] = values
        flows = slice(len(self.ties.labels))
        ties = replace(self.ties, min_flow_mw=lower[flows], max_flow_mw=upper[flows])
        return replace(self, ties=ties, lower=lower, upper=upper)

    def of(self, area: int) -> tuple[Array, Array]:
        """An area's entries, and its side of each."""
        return _held_by(self.ends, area)

    @property
    def shares_a_cap(self) -> bool:
        return bool(is_of(self.labels, CAP).any())

    def with_flows(self, labels: Array, ends: Array) -> Boundary:
        """With these further flows, relayed in each period."""
        first, (count, size) = len(self.labels) - self.relayed.size, self.by_period.shape

        def widened(old: Array, new: Any) -> Array:
            return self.widened(old, np.broadcast_to(new, (count, len(labels))))

        relayed = first + np.arange(self.relayed.size + count * len(labels)).reshape(count, -1)
        return replace(
            self,
            labels=widened(self.labels, "the flow of " + labels),
            ends=np.stack(list(map(widened, self.ends, ends))),
            lower=widened(self.lower, -np.inf),
            upper=widened(self.upper, np.inf),
            is_angle=widened(self.is_angle, False),
            flow_per_angle=widened(self.flow_per_angle, 0.0),
            by_period=np.hstack([self.by_period[:, : size - self.relayed.shape[1]], relayed]),
            relayed=relayed,
        )

    def widened(self, values: Array, new: Array) -> Array:
        """Values by entry, with those of further relayed flows by (period, flow)."""
        kept = values[: len(values) - self.relayed.size]
        return np.append(kept, np.hstack([values[self.relayed], new]))

    @property
    def plain(self) -> Array:
        """(period, entry): the positions of the plain entries."""
        return self.by_period[:, : self.called.shape[-1]]

    def with_slots(self, is_filled: Array) -> Boundary:
        """With these slots for calls, by (period, slot). An empty one changes nothing."""
        plain, (count, slots) = self.plain, is_filled.shape
        copied = np.repeat(plain[:, None], slots, axis=1)
        called = plain.size + np.arange(copied.size).reshape(copied.shape)
        relayed = self.relayed + copied.size - self.called.size
        is_idle = self.is_angle[copied] & (self.flow_per_angle[copied] == 0)  # a DC link's angle
        reach = np.where(is_filled[..., None] & ~is_idle, np.inf, 0.0)

        def copying(values: Array) -> Array:
            return self.with_called(values, values[copied])

        return replace(
            self,
            labels=self.with_called(self.labels, self.labels[copied] + " in a call"),
            ends=np.stack(list(map(copying, self.ends))),
            lower=self.with_called(self.lower, -reach),
            upper=self.with_called(self.upper, reach),
            is_angle=copying(self.is_angle),
            flow_per_angle=copying(self.flow_per_angle),
            by_period=np.hstack([plain, called.reshape(count, -1), relayed]),
            called=called,
            relayed=relayed,
        )

    def with_called(self, values: Array, called: Array) -> Array:
        """Values by entry, with others for the calls by (period, slot, plain entry)."""
        parts = values[: self.plain.size], called, values[self.relayed]
        return np.concatenate([part.ravel() for part in parts])

    def of_calls_alone(self, periods: int, slots: int) -> Boundary:
        """The boundary of a run in which the schedule stands, and only calls change the flows.

        Its plain entries are the first period's, once for each of so many periods and slots.
        """
        ties, count = self.ties, len(self.ties.labels) // len(self.by_period)
        tie, no_limit = np.tile(np.arange(count), periods * slots), np.full(count, np.inf)
        names = "labels", "ends", "susceptance", "shift_rad", "shares", "end_points"
        columns: dict[str, Any] = {name: getattr(ties, name)[..., tie] for name in names}
        ties = replace(ties, **columns, min_flow_mw=-no_limit[tie], max_flow_mw=no_limit[tie])
        subtotals = np.tile(self.plain[0, 2 * count :], periods * slots)
        return Boundary.on(ties, self.labels[subtotals], self.ends[:, subtotals], np.ones(periods))

    def by_tie(self, values: Array) -> Array:
        """(..., 2, tie): the flows and the angles among values by entry."""
        count = len(self.ties.labels)
        return values[..., : 2 * count].reshape(*values.shape[:-1], 2, count)


def _held_by(ends: Array, area: int) -> tuple[Array, Array]:
    held = np.flatnonzero((ends == area).any(axis=0))
    return held, (ends[1, held] == area).astype(int)


def entries_by_period(counts: Sequence[int], periods: int) -> Array:
    """(period, entry): the positions of each period's entries, given how many each kind has."""
    kinds = np.split(np.arange(sum(counts)), np.cumsum(counts)[:-1])
    return np.hstack([kind.reshape(periods, len(kind) // periods) for kind in kinds])


@dataclass(frozen=True)
class Start:
    """The public day-ahead result on the boundary, and the terms from which a run begins."""

    day_ahead: Array  # by entry, like the next two
    schedule: Array
    price: Array  # as paid to the from-side
    end_price: Array  # (end, tie)
    is_flat: bool = False  # so that the areas may not be able to keep `schedule`
    lower_bound: float = -np.inf  # from a run with fewer rows
    called: Called | None = None  # from a like market, whose calls may bind in this one too

    @staticmethod
    def flat(boundary: Boundary, day_ahead: Array | None = None) -> Start:
        """From zero flows, angles and prices."""
        zero, no_prices = np.zeros(len(boundary.labels)), np.zeros(boundary.ties.ends.shape)
        return Start(zero if day_ahead is None else day_ahead, zero, zero, no_prices, is_flat=True)
