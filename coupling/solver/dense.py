"""One program with many objectives, solved as a small dense quadratic program (QP):

    minimise    objective(u) + damping / 2 * |u - centre|^2
    subject to  the bounds of the inputs in play, and of the outputs that are watched.

The inputs u are such quantities as the units' power. The outputs, such as flows, follow from them
by shift factors (`factors.py`). An input is out of play, and rests at a bound, until its reduced
cost says that it should move. An output is watched only once it would break a limit. So the QP
stays small on a large grid.

DAQP's dual active-set method solves it, and moves from one objective to the next by updating a
single factorisation. It needs strict convexity, hence the faint damping. An answer is then
feasible, but only nearly optimal. Moving the centre to the answer until it comes to rest makes it
exact: that is the proximal point method.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from coupling.labelled import Array
from coupling.solver.factors import ShiftFactors
from coupling.solver.program import Point, Program
from coupling.solver.workspace import FEASIBILITY, Units, Workspace
from coupling.tolerances import NEGLIGIBLE

_AT_REST = 1e-7  # the slope of the damping that counts as none, as a share of the typical price
_ALWAYS_IN_PLAY = 60  # so few columns are not worth choosing from
_ADDED_AT_ONCE = 10  # the most inputs or outputs that one answer may add to the QP
_BATCH_SIZE = 48  # objectives that are checked together
_PASSES_PER_BATCH = 2  # an answer that still breaks a limit after them is pulled back
#: With more inputs, DAQP's iterations outweigh the checks. Then a sweep begins with small batches,
#: takes one pass for each, and moves less far if an answer takes more than so many iterations.
_MANY_INPUTS, _SMALL_BATCH, _USUAL_ITERATIONS = 1000, 8, 25


@dataclass(frozen=True)
class _Answers:
    """The QP's answers for several objectives."""

    inputs: Array  # (objective, input)
    values: Array  # (objective, quantity)
    duals: Array  # (objective, quantity)
    is_solved: Array  # by objective: whether DAQP succeeded
    iterations: Array  # by objective: how many DAQP took


class DenseQP:
    """Programs on one matrix, whose costs differ in the `priced` columns."""

    def __init__(self, factors: ShiftFactors, priced: Array) -> None:
        self._factors, self._priced, self._units = factors, priced, Units(0.0, 0.0, 0.0, 0.0)
        self._centre = np.zeros(len(factors.inputs))  # by input
        self._in_play = np.zeros(len(factors.inputs), dtype=bool)
        self._watched = np.zeros(0, dtype=int)  # quantities
        self._workspace: Workspace | None = None  # None whenever it has to be built anew
        self._program: Program | None = None
        self._last_duals: dict[int, float] = {}  # by quantity, for a warm start

    def rescale(self, units: Units) -> None:
        """Work in these units from now on, unless those in use are of the same order."""
        pairs = zip(vars(self._units).values(), vars(units).values(), strict=True)
        if not all(old < 3 * new and new < 3 * old for old, new in pairs):
            self._units, self._workspace = units, None

    def reprice(self, priced: Array) -> None:
        """Let the costs differ in these columns from now on."""
        if not np.array_equal(priced, self._priced):
            self._priced, self._program = priced, None

    def start_at(self, program: Program, x: Array, surpluses: int) -> None:
        """Centre on x, and put in play the inputs that are off their bounds there.

        Of the inputs that are rows, only so many as `surpluses` are taken: those furthest off.
        """
        inputs, outputs = self._factors.inputs, self._factors.outputs
        lower, upper = program.all_bounds()
        values = self._factors.quantities(x[None])[0]
        room = np.minimum(values - lower, upper - values)
        is_off_bound = room[inputs] > 100 * FEASIBILITY * self._units.mw
        rows = np.flatnonzero(inputs >= self._factors.width)
        is_off_bound[rows[np.argsort(-room[inputs[rows]])[surpluses:]]] = False
        at_bound = _nearer_bound(values, lower, upper)
        centre = np.where(is_off_bound, values[inputs], at_bound[inputs])
        binding = outputs[room[outputs] < NEGLIGIBLE * self._units.mw]
        watched = np.union1d(self._watched, binding)
        has_moved = is_off_bound | (centre != self._centre)
        if len(watched) > len(self._watched) or has_moved[~self._in_play].any():
            self._workspace = None
        self._centre, self._watched, self._in_play = centre, watched, self._in_play | is_off_bound

    def solve(self, program: Program, recentrings: int) -> Point | None:
        """A feasible x with its row duals. They are optimal if the centre came to rest in time."""
        self._load(program)
        units, no_change = self._units, np.zeros((1, len(self._priced)))
        for _ in range(recentrings):
            answers = self._answers(no_change, passes=200)
            if not self._is_feasible(answers)[0]:
                return None
            distance = np.abs(answers.inputs[0] - self._centre).max(initial=0)
            self._centre = answers.inputs[0]
            if distance * units.damping * units.curvature <= _AT_REST * units.price:
                break
        x, duals = answers.values[0, : self._factors.width], answers.duals[0, self._watched]
        return x, self._factors.row_duals(program.gradient(x), self._watched, duals)

    def sweep(self, program: Program, changes: Array) -> Array:
        """(answer, column): the x of the last `solve`, and then feasible ones for other costs.

        `changes` is (objective, priced column): what is added to the costs. An objective that DAQP
        fails on is left out, and those that would take it long are moved nearer to the first.
        """
        centre_x = self._factors.columns(program, self._centre[None])
        centre_values, schedules = self._factors.quantities(centre_x), [centre_x]
        has_moved = np.zeros(len(self._centre), bool)  # by input
        was_binding = np.zeros(centre_values.shape[1], bool)  # by quantity
        for answers in self._batches(changes):
            values = self._pulled_back(answers.values[answers.is_solved], centre_values)
            schedules.append(values[:, : self._factors.width])
            moves = np.abs(answers.inputs - self._centre)[answers.is_solved]
            has_moved |= (moves > self._tolerance_mw).any(axis=0)
            was_binding |= answers.duals[answers.is_solved].any(axis=0)
        self._drop_unused(has_moved, was_binding, centre_values[0])
        return np.vstack(schedules).clip(program.lower, program.upper)

    def _batches(self, changes: Array) -> Iterator[_Answers]:
        is_large = len(self._centre) > _MANY_INPUTS
        size, passes = (_SMALL_BATCH, 1) if is_large else (_BATCH_SIZE, _PASSES_PER_BATCH)
        while len(changes):
            answers = self._answers(changes[:size], passes)
            yield answers
            changes, size = changes[size:], min(2 * size, _BATCH_SIZE)
            if is_large:
                changes = changes / np.clip(answers.iterations.mean() / _USUAL_ITERATIONS, 1, 4)

    @property
    def _tolerance_mw(self) -> float:
        return 1000 * FEASIBILITY * self._units.mw

    @property
    def _is_waiting(self) -> Array:
        """By input: whether it is out of play, and could be put in."""
        return ~self._in_play & self._may_move

    def _load(self, program: Program) -> None:
        """Take the program. Only a change of its bounds or curvature needs a new workspace."""
        previous, self._program = self._program, program
        bounds = program.all_bounds()
        if previous is None or not all(map(np.array_equal, bounds, (self._lower, self._upper))):
            self._set_bounds(*bounds)
        elif not np.array_equal(previous.curvature, program.curvature):
            self._workspace = None

    def _set_bounds(self, lower: Array, upper: Array) -> None:
        """Fit the inputs in play, the centre and the watched outputs to new bounds, by quantity."""
        self._lower: Array = lower
        self._upper: Array = upper
        inputs, outputs = self._factors.inputs, self._factors.outputs
        low, high, is_column = lower[inputs], upper[inputs], inputs < self._factors.width
        self._always_in_play = np.isin(inputs, self._priced) | (np.isinf(low) & np.isinf(high))
        self._always_in_play |= is_column & (is_column.sum() <= _ALWAYS_IN_PLAY)
        self._may_move = low < high
        self._in_play = (self._in_play | self._always_in_play) & self._may_move
        at_bound = _nearer_bound(self._centre, low, high)
        self._centre = np.where(self._in_play, self._centre.clip(low, high), at_bound)
        self._watched = np.union1d(self._watched, outputs[lower[outputs] == upper[outputs]])
        self._workspace = None

    def _answers(self, changes: Array, passes: int) -> _Answers:
        """Solve for each change of costs, and again if its answer adds an input or an output."""
        assert self._program is not None
        count, shape = len(changes), (len(changes), len(self._lower))
        answers = _Answers(
            np.tile(self._centre, (count, 1)),
            np.zeros(shape),
            np.zeros(shape),
            np.zeros(count, bool),
            np.zeros(count),
        )
        pending = np.arange(count)
        for _ in range(passes):
            workspace = self._workspace = self._workspace or self._new_workspace(self._program)
            inputs, duals, is_solved, answers.iterations[pending] = workspace.solve(
                self._program, self._centre, changes[pending]
            )
            self._last_duals = workspace.binding_duals()
            values = self._factors.quantities(self._factors.columns(self._program, inputs))
            answers.inputs[pending], answers.values[pending] = inputs, values
            answers.is_solved[pending], answers.duals[pending] = is_solved, 0.0
            answers.duals[np.ix_(pending, workspace.quantities)] = duals

            has_added = self._watch_broken_limits(values, is_solved)
            if self._is_waiting.any():
                reduced_costs = workspace.reduced_costs(inputs, duals, changes[pending])
                has_added |= self._put_gainful_in_play(reduced_costs, inputs, is_solved)
            if not has_added.any():
                break
            pending, self._workspace = pending[has_added], None
        return answers

    def _new_workspace(self, program: Program) -> Workspace:
        return Workspace(
            self._factors,
            program,
            self._units,
            priced=self._priced,
            in_play=np.flatnonzero(self._in_play),
            watched=self._watched,
            origin=self._centre,
            first_duals=self._last_duals,
        )

    def _violations(self, values: Array) -> Array:
        """(..., quantity): how far each value is beyond its bounds; negative if within them."""
        return np.maximum(self._lower - values, values - self._upper)

    def _is_feasible(self, answers: _Answers) -> Array:
        worst_violation = self._violations(answers.values).max(axis=1)
        return answers.is_solved & (worst_violation <= self._tolerance_mw)

    def _watch_broken_limits(self, values: Array, is_solved: Array) -> Array:
        """Watch the limits that each answer breaks most. Say which answers broke a new one."""
        outputs = self._factors.outputs
        excess = self._violations(values)[:, outputs] - 10 * FEASIBILITY * self._units.mw
        if not (excess > 0).any():
            return np.zeros(len(values), dtype=bool)
        excess[:, np.isin(outputs, self._watched)] = 0.0
        is_broken = _is_among_largest(excess.clip(0) * is_solved[:, None])  # (answer, output)
        self._watched = np.union1d(self._watched, outputs[is_broken.any(axis=0)])
        return np.asarray(is_broken.any(axis=1))

    def _put_gainful_in_play(self, reduced_costs: Array, inputs: Array, is_solved: Array) -> Array:
        """Put in play the inputs that gain most by moving. Say which answers called for one."""
        units, is_at_lower = self._units, self._centre == self._lower[self._factors.inputs]
        gain = np.where(is_at_lower, -reduced_costs, reduced_costs) * self._is_waiting
        distance = np.abs(inputs - self._centre).max(axis=1, initial=0)
        damping_slope = distance * units.damping * units.curvature  # may pass for a gain
        gain -= 2 * damping_slope[:, None] + _AT_REST * units.price
        gain *= is_solved[:, None]
        is_row = self._factors.inputs >= self._factors.width  # surpluses, which are much alike
        most = _ADDED_AT_ONCE if len(inputs) == 1 else 2
        is_added = _is_among_largest(gain * ~is_row, most)  # (answer, input)
        is_added |= _is_among_largest(gain * is_row, 1 + most // 5)
        self._in_play |= is_added.any(axis=0)
        return np.asarray(is_added.any(axis=1))

    def _pulled_back(self, values: Array, centre_values: Array) -> Array:
        """(answer, quantity): each answer, moved towards the centre until it breaks no limit."""
        excess, distance = self._violations(values), np.abs(values - centre_values)
        is_broken = (excess > self._tolerance_mw) & (distance > 0)
        share_beyond = np.divide(excess, distance, 0 * distance, where=is_broken)
        retreat = share_beyond.max(axis=1, initial=0).clip(0, 1)
        return values - retreat[:, None] * (values - centre_values)

    def _drop_unused(self, has_moved: Array, was_binding: Array, centre_values: Array) -> None:
        """Forget the inputs and limits that a whole sweep had no use for, once they are many."""
        inputs, watched, tolerance_mw = self._factors.inputs, self._watched, self._tolerance_mw
        at_bound = _nearer_bound(self._centre, self._lower[inputs], self._upper[inputs])
        is_idle = self._in_play & ~self._always_in_play & ~has_moved
        is_idle &= abs(self._centre - at_bound) <= tolerance_mw
        is_slack = ~was_binding[watched] & (
            self._violations(centre_values)[watched] < -tolerance_mw
        )
        qp_size = self._in_play.sum() + len(watched)
        if is_idle.sum() + is_slack.sum() > _ADDED_AT_ONCE + qp_size / 10:
            self._centre = np.where(is_idle, at_bound, self._centre)
            self._in_play = self._in_play & ~is_idle
            self._watched, self._workspace = watched[~is_slack], None


def _nearer_bound(values: Array, lower: Array, upper: Array) -> Array:
    return np.where(values - lower <= upper - values, lower, upper)


def _is_among_largest(scores: Array, count: int = _ADDED_AT_ONCE) -> Array:
    """Marks, in each row, up to `count` of the largest scores that are above zero."""
    is_marked = scores > 0
    if len(crowded_rows := np.flatnonzero(is_marked.sum(axis=1) > count)):
        largest = np.argpartition(-scores[crowded_rows], count, axis=1)[:, :count]
        is_marked[crowded_rows] = False
        is_marked[crowded_rows[:, None], largest] = True
    return is_marked
