"""The messages by which areas pass from one step of real time to the next."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

from coupling.labelled import Array
from coupling.protocol.fields import integers, numbers
from coupling.protocol.messages import Request


@dataclass(frozen=True)
class Steps:
    """The parts of the periods, in order, for which an area knows what happened."""

    period: Annotated[Array, integers("step")]
    share: Annotated[Array, numbers("step")]  # of its period


@dataclass(frozen=True)
class AskSteps(Request[Steps]):
    pass


@dataclass(frozen=True)
class Balance(Request[None]):
    """The next runs are for this step of a period. The area now knows what happens in it."""

    period: int
    step: int
    share: float


@dataclass(frozen=True)
class KeepBalance(Request[None]):
    """The step has cleared."""

    rounds: int  # that it took
