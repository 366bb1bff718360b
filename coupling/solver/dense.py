"""One program with many objectives, solved as a small dense QP in its inputs u:

    minimise    objective(u) + damping / 2 * |u - centre|^2
    subject to  the bounds of the inputs in play, and of the outputs that are watched.

The other inputs rest at a bound until their price says that they should move, and an output is
watched once it would break a limit. So the QP stays small on a large grid. DAQP's dual active-set
method moves from one objective to the next by updating a single factorisation. It needs strict
convexity, hence the faint damping. An answer is then feasible, but only nearly optimal; moving the
centre to the answer until it rests makes it exact.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from coupling.labelled import Array
from coupling.solver.factors import ShiftFactors
from coupling.solver.program import Program
from coupling.solver.workspace import FEASIBLE, Units, Workspace

_AT_REST = 1e-7  # the damping force that is left, as a share of the typical price
_ALWAYS_IN_PLAY = 60  # so few columns are not worth choosing from
_AT_ONCE = 10  # inputs or outputs that one answer may add
_BATCH = 48  # objectives that are checked together
_PASSES = 2  # over a batch; what still breaks a limit after them is drawn in


@dataclass(frozen=True)
class _Answers:
    """For each objective: the inputs, all quantities, their duals, and whether DAQP succeeded."""

    u: Array
    values: Array
    duals: Array
    solved: Array


class DenseQP:
    """Programs on one matrix whose costs differ in the `priced` columns."""

    def __init__(self, factors: ShiftFactors, priced: Array) -> None:
        self._factors, self._priced, self._units = factors, priced, Units(0.0, 0.0, 0.0, 0.0)
        size = len(factors.inputs)
        self._centre, self._in_play = np.zeros(size), np.zeros(size, dtype=bool)
        self._watched = np.zeros(0, dtype=int)
        self._qp: Workspace | None = None
        self._program: Program | None = None
        self._duals: dict[int, float] = {}  # of the last answer, by quantity

    def rescale(self, units: Units) -> None:
        """Work in these units from now on, unless those in use are of the same order."""
        pairs = zip(vars(self._units).values(), vars(units).values(), strict=True)
        if not all(old < 3 * new and new < 3 * old for old, new in pairs):
            self._units, self._qp = units, None

    def reprice(self, priced: Array) -> None:
        if not np.array_equal(priced, self._priced):
            self._priced, self._program = priced, None

    def start_at(self, program: Program, x: Array, surpluses: int) -> None:
        """Put in play what is off its bounds at x; of the rows, only the largest surpluses."""
        inputs, width = self._factors.inputs, self._factors.width
        lower, upper = program.all_bounds()
        values = self._factors.quantities(x[None])[0]
        room = np.minimum(values - lower, upper - values)
        off = room[inputs] > 100 * FEASIBLE * self._units.mw
        rows = np.flatnonzero(inputs >= width)
        off[rows[np.argsort(-room[inputs[rows]])[surpluses:]]] = False
        nearest = _nearer(values, lower, upper)[inputs]
        self._centre = np.where(off, values[inputs], nearest)
        self._in_play |= off
        outputs = self._factors.outputs
        self._watched = np.union1d(self._watched, outputs[room[outputs] < 1e-6 * self._units.mw])
        self._qp = None

    def solve(self, program: Program, recentrings: int) -> tuple[Array, Array] | None:
        """A feasible x with its row duals. They are optimal if the centre came to rest in time."""
        self._pose(program)
        units, unchanged = self._units, np.zeros((1, len(self._priced)))
        for _ in range(recentrings):
            found = self._answers(unchanged, passes=200)
            if not self._feasible(found)[0]:
                return None
            moved, self._centre = np.abs(found.u[0] - self._centre).max(initial=0), found.u[0]
            if moved * units.damping * units.curvature <= _AT_REST * units.price:
                break
        x, outputs = found.values[0, : self._factors.width], self._watched
        duals = found.duals[0, outputs]
        return x, self._factors.row_duals(program.gradient(x), outputs, duals)

    def sweep(self, program: Program, changes: Array, tick: Callable[[], None]) -> Array:
        """After `solve`: its x, and a feasible one for each row of changes that gets an answer."""
        first = self._factors.columns(program, self._centre[None])
        middle, schedules = self._factors.quantities(first), [first]
        moved, bound = np.zeros(len(self._centre), bool), np.zeros(middle.shape[1], bool)
        for start in range(0, len(changes), _BATCH):
            tick()
            found = self._answers(changes[start : start + _BATCH], _PASSES)
            values = self._drawn_in(found.values[found.solved], middle)
            schedules.append(values[:, : self._factors.width])
            moved |= (np.abs(found.u - self._centre)[found.solved] > self._noise).any(axis=0)
            bound |= found.duals[found.solved].any(axis=0)
        self._drop_idle(moved, bound, middle[0])
        return np.vstack(schedules).clip(program.lower, program.upper)

    @property
    def _noise(self) -> float:
        return 1000 * FEASIBLE * self._units.mw

    def _pose(self, program: Program) -> None:
        """Take the program. Only a change of its bounds or curvature needs a new workspace."""
        last, self._program = self._program, program
        bounds = program.all_bounds()
        if last is not None and all(map(np.array_equal, bounds, self._bounds)):
            self._qp = self._qp if np.array_equal(last.curvature, program.curvature) else None
            return
        self._bounds: tuple[Array, Array] = bounds
        inputs, outputs, (lower, upper) = self._factors.inputs, self._factors.outputs, bounds
        is_column = inputs < self._factors.width
        self._always = np.isin(inputs, self._priced) | (np.isinf(lower) & np.isinf(upper))[inputs]
        self._always |= is_column & (is_column.sum() <= _ALWAYS_IN_PLAY)
        self._may_move = (lower < upper)[inputs]
        self._in_play = (self._in_play | self._always) & self._may_move
        low, high = lower[inputs], upper[inputs]
        nearest = _nearer(self._centre, low, high)
        self._centre = np.where(self._in_play, self._centre.clip(low, high), nearest)
        self._watched = np.union1d(self._watched, outputs[lower[outputs] == upper[outputs]])
        self._qp = None

    def _answers(self, changes: Array, passes: int) -> _Answers:
        """Solve for each change of cost, and again while an answer shows what the QP lacks."""
        assert self._program is not None
        count, size = len(changes), len(self._bounds[0])
        u = np.tile(self._centre, (count, 1))
        found = _Answers(u, np.zeros((count, size)), np.zeros((count, size)), np.zeros(count, bool))
        pending = np.arange(count)
        for _ in range(passes):
            qp = self._qp = self._qp or self._new_workspace()
            u, duals, solved = qp.solve(self._program, self._centre, changes[pending])
            self._duals = qp.active()
            values = self._factors.quantities(self._factors.columns(self._program, u))
            found.u[pending], found.values[pending], found.solved[pending] = u, values, solved
            found.duals[pending] = 0.0
            found.duals[np.ix_(pending, qp.quantities)] = duals
            lacking = self._watch_broken(values, solved)
            if (~self._in_play & self._may_move).any():
                lacking |= self._admit_wanted(qp.slopes(u, duals, changes[pending]), u, solved)
            if not lacking.any():
                break
            pending, self._qp = pending[lacking], None
        return found

    def _new_workspace(self) -> Workspace:
        assert self._program is not None
        parts = self._priced, np.flatnonzero(self._in_play), self._watched, self._centre
        return Workspace(self._factors, self._program, self._units, *parts, self._duals)

    def _violations(self, values: Array) -> Array:
        return np.maximum(self._bounds[0] - values, values - self._bounds[1])

    def _feasible(self, found: _Answers) -> Array:
        return found.solved & (self._violations(found.values).max(axis=1) <= self._noise)

    def _watch_broken(self, values: Array, solved: Array) -> Array:
        """Watch the limits that each answer breaks most. Say which answers broke a new one."""
        outputs = self._factors.outputs
        excess = self._violations(values)[:, outputs] - 10 * FEASIBLE * self._units.mw
        if not (excess > 0).any():
            return np.zeros(len(values), dtype=bool)
        excess[:, np.isin(outputs, self._watched)] = 0.0
        broken = _largest(excess.clip(0) * solved[:, None])
        self._watched = np.union1d(self._watched, outputs[broken.any(axis=0)])
        return np.asarray(broken.any(axis=1))

    def _admit_wanted(self, slopes: Array, u: Array, solved: Array) -> Array:
        """Put in play the inputs that gain most by moving. Say which answers wanted one."""
        lower = self._bounds[0][self._factors.inputs]
        gain = np.where(self._centre == lower, -slopes, slopes) * (~self._in_play & self._may_move)
        units = self._units
        damped = np.abs(u - self._centre).max(axis=1, initial=0) * units.damping * units.curvature
        gain -= 2 * damped[:, None] + _AT_REST * units.price  # less may be the damping's own doing
        gain *= solved[:, None]
        is_row = self._factors.inputs >= self._factors.width  # surpluses are much alike
        most = _AT_ONCE if len(u) == 1 else 2
        wanted = _largest(gain * ~is_row, most) | _largest(gain * is_row, 1 + most // 5)
        self._in_play |= wanted.any(axis=0)
        return np.asarray(wanted.any(axis=1))

    def _drawn_in(self, values: Array, middle: Array) -> Array:
        """Each answer, moved towards the feasible middle until it breaks no limit."""
        excess, step = self._violations(values), np.abs(values - middle)
        beyond = np.divide(excess, step, 0 * step, where=(excess > self._noise) & (step > 0))
        return values - beyond.max(axis=1, initial=0).clip(0, 1)[:, None] * (values - middle)

    def _drop_idle(self, moved: Array, bound: Array, middle: Array) -> None:
        """Forget the inputs and limits that a whole sweep had no use for, once they are many."""
        lower, upper = (each[self._factors.inputs] for each in self._bounds)
        nearest = _nearer(self._centre, lower, upper)
        idle = self._in_play & ~self._always & ~moved & (abs(self._centre - nearest) <= self._noise)
        slack = ~bound[self._watched] & (self._violations(middle)[self._watched] < -self._noise)
        if idle.sum() + slack.sum() > _AT_ONCE + (self._in_play.sum() + len(slack)) / 10:
            self._centre, self._in_play = (
                np.where(idle, nearest, self._centre),
                self._in_play ^ idle,
            )
            self._watched, self._qp = self._watched[~slack], None


def _nearer(values: Array, lower: Array, upper: Array) -> Array:
    """The bound that each value is nearer to."""
    return np.where(values - lower <= upper - values, lower, upper)


def _largest(scores: Array, most: int = _AT_ONCE) -> Array:
    """Marks, in each row, the largest few scores that are above zero."""
    marked = scores > 0
    if len(crowded := np.flatnonzero(marked.sum(axis=1) > most)):
        kept = np.argpartition(-scores[crowded], most, axis=1)[:, :most]
        marked[crowded] = False
        marked[crowded[:, None], kept] = True
    return marked
