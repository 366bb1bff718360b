"""The least room that answers all calls, found by rounds. `model/sizing.py` has the program.

The schedule stands, and each area's cost is the MW of room that it holds. The run starts with no
change on any tie. In a period in which it ends without agreement, the market's own answers stay.

It runs by ADMM under any mechanism. With all calls at once the boundary is long, so that offers
would be slow to make, and the volumes need no proof.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from coupling.coordinator.admm import ADMM, ADMMRun
from coupling.coordinator.exchange import Exchange
from coupling.coordinator.run import NoAgreement
from coupling.protocol.boundary import Boundary, Start
from coupling.protocol.calls import Called
from coupling.protocol.rounds import Award
from coupling.protocol.trials import KeepAnswers, SizeRoom

_PRICE_TOLERANCE, _MOST_ROUNDS = 1e-2, 300


class _SizingRun(ADMMRun):
    first_penalty = 300.0  # a stiff one, as it keeps the changes of the ties' flows small
    most_mismatch_cost = np.inf
    seeks_proofs = False


def with_least_room(
    called: Called, plain: Boundary, exchange: Exchange, agreed_mw: float
) -> Called:
    """The market's own answers agree within `agreed_mw`, and no others need do much better."""
    mechanism = ADMM(2 * agreed_mw, _PRICE_TOLERANCE)
    calls, periods, _ = called.change.shape
    boundary = plain.of_calls_alone(periods, calls)
    by_case = plain.of_calls_alone(periods * calls, 1).by_period
    entries = by_case.reshape(periods, calls, -1).swapaxes(0, 1)  # like `called.change`
    exchange.ask_all(SizeRoom())
    run = _SizingRun(mechanism, boundary, Start.flat(boundary), exchange)
    try:
        for _ in range(_MOST_ROUNDS):
            exchange.round += 1
            if (last := run.step()).converged:
                break
    except NoAgreement:  # so little is feasible that the solvers lose it
        exchange.ask_all(KeepAnswers(Award(), np.zeros(periods, bool)))
        return called
    is_agreed = run.disagreement_by_period(last) <= mechanism.tolerance_mw
    exchange.ask([KeepAnswers(award, is_agreed) for award in run.awards()])
    change = np.where(is_agreed[:, None], last.sides.mean(axis=0)[entries], called.change)
    return replace(called, change=change, has_spare_room=not is_agreed.all())
