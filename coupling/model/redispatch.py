"""Real time: serving a realised demand from a schedule, within every branch limit."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from coupling.errors import InfeasibleError
from coupling.labelled import Array, total_by
from coupling.model import equations as eq
from coupling.model.algebra import Algebra
from coupling.model.intraday import Outcome
from coupling.solver.checked import Solver
from coupling.solver.program import NoSolution

_LAST_RESORT = 1000.0  # the weight of power made up or dumped, against 1 for load that is shed


class Redispatch:
    """The least load that must be shed.

    A unit's schedule is the most that it has committed: it may fall to zero, but not rise. Fixed
    generation may be curtailed. Each area's net export stays as scheduled, while the flows on its
    ties follow the physics, and DC links may be reset.
    """

    def __init__(self, n: eq.Network, schedule: Outcome) -> None:
        self._n, m = n, Algebra()
        nodes = np.arange(len(n.node))
        eq.grid_physics(m, n, np.minimum(schedule.p_mw, 0), schedule.p_mw)
        names = ("shed", "lacking", "curtailed", "dumped")
        shed, lacking, curtailed, dumped = (
            m.variables(name, "node", n.node, 0.0) for name in names
        )
        relief = ((shed, 1.0), (lacking, 1.0), (curtailed, -1.0), (dumped, -1.0))
        eq.nodal_balance(m, n, "=", n.demand_mw, *((nodes, *term) for term in relief))
        tie = np.flatnonzero(n.from_area != n.to_area)
        area = n.in_area[np.append(n.start[tie], n.end[tie])]
        sign, flow = np.repeat([1.0, -1.0], len(tie)), np.tile(m.columns["flow"][tie], 2)
        export = total_by(area, sign * np.tile(schedule.flow_mw[tie], 2), len(n.area))
        m.constrain("net_export", "area", n.area, [(area, flow, sign)], "=", export)
        m.charge(shed, 1.0)
        m.charge(np.append(lacking, dumped), _LAST_RESORT)
        self._m, self._program = m, m.compile()
        self._solver = Solver(self._program.matrix, n.typical_mw(), repeated=True)

    def unserved_mw(self, demands: Array) -> Array:
        """(sample, area), for demands by (sample, node)."""
        n, m, base = self._n, self._m, self._program
        unserved = np.zeros((len(demands), len(n.area)))
        for k in np.argsort(demands.sum(axis=1)):  # each solve starts from a like one
            upper, rows = base.upper.copy(), base.row_lower.copy()  # all rows are equations
            upper[m.columns["shed"]] = np.maximum(demands[k], 0)
            upper[m.columns["curtailed"]] = np.maximum(-demands[k], 0)
            rows[m.rows["nodal_balance"]] = demands[k]
            try:
                x = self._solver.solve(replace(base, upper=upper, row_lower=rows, row_upper=rows)).x
            except NoSolution:
                raise InfeasibleError(
                    "The schedule's exports don't fit through its ties. Test a result that "
                    "converged."
                ) from None
            unserved[k] = total_by(
                n.in_area, x[m.columns["shed"]] + x[m.columns["lacking"]], len(n.area)
            )
        return unserved
