"""Net transfer capacities: one limit on the trade across each border."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from coupling.checks import check_number
from coupling.comparison.borders import Borders, borders_of
from coupling.comparison.design import Design, Market, Proposal
from coupling.comparison.programs import Programs
from coupling.comparison.zonal import ZonalMarket
from coupling.errors import InputError, listed, shown
from coupling.grid.data import Grid
from coupling.labelled import Array, area_key
from coupling.model.settings import is_by_area


@dataclass(frozen=True)
class NTC(Design):
    """Each area is a copper plate, and each border carries `share` of its ties' summed limits.

    mw: the capacities instead, as one number or as `{("A", "B"): 300}`. That holds from A to B, and
    back too unless `("B", "A")` is given. A border that is left out keeps its share.
    """

    share: float = 0.7
    mw: float | Mapping[tuple[Any, Any], float] | None = None
    name: ClassVar[str] = "ntc"

    def __post_init__(self) -> None:
        check_number("share", self.share, lambda v: 0 <= v <= 1, "from 0 to 1, such as 0.7")
        given: Any = self.mw
        for value in dict(given).values() if is_by_area(given) else [given] * (given is not None):
            check_number("mw", value, lambda v: v >= 0, "0 or more, or like {('A', 'B'): 300}")

    def market(self, net: Grid, programs: Programs) -> Market:
        borders = borders_of(net)
        back, forth = self._capacities(net, borders)
        zonal = ZonalMarket("market within the NTCs", borders.signs, programs)
        return lambda grid, _: Proposal(zonal.clear(grid, -back[None], forth[None]).outcome)

    def _capacities(self, net: Grid, borders: Borders) -> Array:
        """(2, border): from its second area to its first, and the other way."""
        limits, given = np.array([-borders.min_mw, borders.max_mw]), self.mw
        mw = self.share * limits if self.share else np.zeros(limits.shape)
        if not is_by_area(given):
            return mw if given is None else np.full(limits.shape, given)
        keys = [tuple(map(area_key, net.area[own])) for own in borders.areas.T]
        places = {key: (1, k) for k, key in enumerate(keys)}
        places |= {key[::-1]: (0, k) for k, key in enumerate(keys)}
        found = {}
        for pair, value in given.items():  # type: ignore[union-attr]
            if (key := isinstance(pair, tuple) and tuple(map(area_key, pair))) not in places:
                raise InputError(f"NTC: {shown(pair)} is no border. Use any of {listed(keys, 30)}.")
            found[places[key]] = value
        for (way, border), value in found.items():
            mw[way, border], mw[1 - way, border] = value, found.get((1 - way, border), value)
        return mw
