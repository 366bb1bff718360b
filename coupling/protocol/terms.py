"""What passes between a mechanism and an area's market model, whichever model that is."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Protocol

import xarray as xr

from coupling.labelled import Array
from coupling.protocol.fields import numbers


@dataclass(frozen=True)
class Terms:
    """The terms on which an area is asked to choose its boundary `w`, of shape (2, tie).

    `w[0]` is each tie's flow in MW, from its from-bus to its to-bus, whichever side the area is
    on. `w[1]` is the mean of the tie's two end angles times `angle_scale`, and 0 for a DC link.
    `price`, `target`, `penalty`, `lower` and `upper` have that shape too. The area solves

        minimise    cost_weight * cost - sum(price * w) + sum(penalty * (w - target)^2) / 2
                    + sum(toll * abs(w[0] - toll_free_mw))
        subject to  its own constraints,  lower <= w <= upper,
                    and, unless it is None, far_angle_rad at the other end of each AC tie.
    """

    price: Annotated[Array, numbers("entry")]
    target: Annotated[Array, numbers("entry")]
    penalty: Annotated[Array, numbers("entry")]
    lower: Annotated[Array, numbers("entry", inf=True)]
    upper: Annotated[Array, numbers("entry", inf=True)]
    toll: Annotated[Array, numbers("tie")]
    toll_free_mw: Annotated[Array, numbers("tie")]
    far_angle_rad: Annotated[Array, numbers("tie")] | None = None
    cost_weight: float = 1.0


@dataclass(frozen=True)
class Answer:
    """An area's optimum. Only `boundary`, `cost` and the prices at tie ends leave the area,
    and under the mechanism `offers` also `links` and their limits.

    `cost` is the area's own cost per hour, without the terms. `price` is the marginal cost of
    demand at each of its nodes. `p_mw` and `reliability_price` are only reported, and optional.

    A market of linked periods gives each with a first axis of time. `links` is then each period's
    share in the sums that its `link_limits` bound, and `energy_mwh` what each unit has stored.
    """

    boundary: Array
    cost: float
    price: Array
    p_mw: Array | None = None
    reliability_price: float | None = None
    links: Array | None = None
    energy_mwh: Array | None = None


class Market(Protocol):
    """An area's convex market model."""

    def answer(self, terms: Terms) -> Answer | None:
        """The optimum on these terms, or None if the constraints can't be met."""


#: Builds a market from one area's own data. A class whose constructor takes that data is one.
MarketFactory = Callable[[xr.Dataset], Market]
