"""What an area commits against: the other areas' sketches, as one linear program."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from coupling.coordinator.run import Run
from coupling.labelled import Array, incidence
from coupling.protocol.rounds import angle_shifts
from coupling.protocol.terms import Terms
from coupling.protocol.turns import Outlook, Sketch, Turn

#: In price levels. A sketch is at each of these changes of the price of exports, up and down.
_EXPORT_STEPS = (0.02, 0.05, 0.1, 0.2, 0.35, 0.6, 1.0, 2.0, 5.0, 100.0)
#: And at changes of this size in each of as many directions as the boundary has, up and down.
_OTHER_STEPS = (0.1, 1.0, 100.0)
_PENALTY = 1.0  # in price levels for each mean area's demand
_MISMATCH_PRICE = 1e3  # in price levels, so that the sides are left apart only if they must be


def sketch_terms(run: Run, price: Array, schedule: Array) -> list[Terms]:
    """Their penalty is mild, so that a change of price takes an area far."""
    return run.terms(price, schedule, _PENALTY * run.price_level / run.size_mw * run.weight**2)


def only_at(run: Run, area: int, boundary: Array) -> Sketch:
    """The sketch of an area that offers nothing but this boundary."""
    whole = np.zeros(len(run.weight))
    whole[run.area_entries[area].entries] = boundary
    by_period = whole[run.boundary.by_period[:, run.period_entries[area].entries]]
    return Sketch(by_period, np.zeros(len(by_period)), np.ones(len(by_period), int), 0.0)


def price_steps(run: Run, area: int, seed: int) -> Array:
    """(step, one period's entry): the changes of its prices at which an area makes offers."""
    entries, side, groups = run.period_entries[area]
    of_period = run.boundary.by_period[0][entries]
    is_flow = of_period < len(run.ties.labels)
    shifts = angle_shifts(groups)
    drawn = np.random.default_rng(seed).standard_normal((len(entries) - len(shifts), len(entries)))
    directions = np.linalg.qr(np.vstack([shifts, drawn]).T)[0].T[len(shifts) :]
    directions *= run.weight[of_period]
    steps = [np.outer(_EXPORT_STEPS, is_flow * (1 - 2 * side))]
    steps += [size * directions for size in _OTHER_STEPS]
    both_ways = np.vstack([sign * step for sign in (1, -1) for step in steps])
    return run.price_level * both_ways


class Others:
    """The sketches of all areas but one. `price` is by entry, as paid to the from-side."""

    def __init__(self, run: Run, area: int, sketches: dict[int, Sketch], price: Array) -> None:
        self._run, self._area, count = run, area, len(price)
        blocks, shifts, blend_sizes = [], [], []
        for other, sketch in sketches.items():
            entries, side, groups = run.area_entries[other]
            first_period = run.period_entries[other]
            rows = np.repeat(run.boundary.by_period[:, first_period.entries], sketch.counts, axis=0)
            columns = np.arange(len(rows)).repeat(rows.shape[1])
            signed = (sketch.boundary * (1 - 2 * first_period.side)).ravel()
            blocks.append(sparse.csr_array((signed, (rows.ravel(), columns)), (count, len(rows))))
            of_groups = sparse.csr_array(angle_shifts(groups).T)
            shifts.append(incidence(entries, count, 1 - 2 * side) @ of_groups)
            blend_sizes += sketch.counts.tolist()
        self._sides = [
            (run.area_entries[other], block, shift)
            for other, block, shift in zip(sketches, blocks, shifts, strict=True)
        ]
        none = sparse.csr_array((count, 0))
        offers, all_shifts = sparse.hstack([none, *blocks]), sparse.hstack([none, *shifts])
        self._on_entries = sparse.hstack([offers, all_shifts], format="csr")
        blends = incidence(np.repeat(np.arange(len(blend_sizes)), blend_sizes), len(blend_sizes))
        blends.resize(len(blend_sizes), self._on_entries.shape[1])
        costs = [sketch.cost for sketch in sketches.values()] + [np.zeros(all_shifts.shape[1])]
        self._cost = np.concatenate(costs)
        self._first_cost = sum(sketch.first_cost for sketch in sketches.values())
        entries, side, _ = run.area_entries[area]
        self.outlook = Outlook(
            matrix=sparse.vstack([self._on_entries, blends], format="csr"),
            cost=self._cost - price @ self._on_entries,
            mismatch_price=_MISMATCH_PRICE * run.price_level * run.weight,
            rows=entries,
            sign=1.0 - 2 * side,
            shifts=all_shifts.shape[1],
        )

    def cost(self, turn: Turn) -> float:
        """What the turn expects all areas together to pay, with the price of any mismatch."""
        from_side, to_side = self.sides(turn)
        mismatch = self.outlook.mismatch_price @ np.abs(from_side - to_side)
        return float(turn.cost + self._first_cost + self._cost @ turn.x + mismatch)

    def sides(self, turn: Turn) -> Array:
        """(side, entry): the boundary as the area and its blend of the others' offers have it."""
        run = self._run
        sides, (entries, side, _) = np.zeros(run.boundary.ends.shape), run.area_entries[self._area]
        sides[side, entries] = turn.boundary
        weights, shifts = np.split(turn.x, [len(turn.x) - self.outlook.shifts])
        for (entries, side, _), block, shift in self._sides:
            its_weights, weights = np.split(weights, [block.shape[1]])
            its_shifts, shifts = np.split(shifts, [shift.shape[1]])
            signed = block @ its_weights + shift @ its_shifts
            sides[side, entries] = signed[entries] * (1 - 2 * side)
        return sides
