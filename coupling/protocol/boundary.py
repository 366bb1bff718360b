"""What the areas share: their ties, and the list of quantities on which they must agree."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from coupling.labelled import Array, is_of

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
    With options there follow the subtotals of the calls' shared rows, which each area hands on to
    the next. Last come any inner flows that an area relays to another, for its rows of security.
    """

    ties: Ties
    labels: Array
    ends: Array  # (2, entry), as for the ties
    lower: Array
    upper: Array
    is_angle: Array
    is_one_sided: Array  # whether its row has only a lower limit, and so no negative price
    flow_per_angle: Array  # the MW that a MW of it would drive over its tie; 0 but for an angle
    by_period: Array  # (period, entry): the positions of each period's own
    duration_h: Array
    called: Array  # (period, row, area but the last): likewise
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
            is_one_sided=np.zeros(sum(counts), bool),
            flow_per_angle=np.pad(flow_per_angle, (counts[0], counts[2])),
            by_period=by_period,
            duration_h=duration_h,
            called=np.zeros((len(duration_h), 0, 0), int),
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
            is_one_sided=widened(self.is_one_sided, False),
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
        size = self.by_period.shape[1] - self.called[0].size - self.relayed.shape[1]
        return self.by_period[:, :size]

    def with_calls(self, is_used: Array, is_one_sided: Array) -> Boundary:
        """With these subtotals in place of those that it has. One that no row uses is held at 0."""
        plain, sender = self.plain, np.indices(is_used.shape)[-1]
        called = plain.size + np.arange(is_used.size).reshape(is_used.shape)
        relayed, reach = self.relayed + called.size - self.called.size, np.where(is_used, np.inf, 0)
        return replace(
            self,
            labels=self.with_called(
                self.labels, np.full(called.shape, "the room for a call", object)
            ),
            ends=np.stack(list(map(self.with_called, self.ends, (sender, sender + 1)))),
            lower=self.with_called(self.lower, -reach),
            upper=self.with_called(self.upper, reach),
            is_angle=self.with_called(self.is_angle, np.zeros(called.shape, bool)),
            is_one_sided=self.with_called(self.is_one_sided, is_one_sided),
            flow_per_angle=self.with_called(self.flow_per_angle, np.zeros(called.shape)),
            by_period=np.hstack([plain, called.reshape(len(plain), -1), relayed]),
            called=called,
            relayed=relayed,
        )

    def with_called(self, values: Array, called: Array) -> Array:
        """Values by entry, with others for the calls' subtotals."""
        parts = values[: self.plain.size], called, values[self.relayed]
        return np.concatenate([part.ravel() for part in parts])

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
    change_mw: Array | float = np.inf  # by period: about how far the schedule will have to move

    @staticmethod
    def flat(boundary: Boundary, day_ahead: Array | None = None) -> Start:
        """From zero flows, angles and prices."""
        zero, no_prices = np.zeros(len(boundary.labels)), np.zeros(boundary.ties.ends.shape)
        return Start(zero if day_ahead is None else day_ahead, zero, zero, no_prices, is_flat=True)
