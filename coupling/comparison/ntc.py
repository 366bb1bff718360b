"""Net transfer capacities: one limit on the trade across each border."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from coupling.checks import check_number
from coupling.comparison.borders import Borders, borders_of
from coupling.comparison.design import ClearMarket, Design, MarketResult
from coupling.comparison.programs import ProgramCache
from coupling.comparison.zonal import ZonalMarket
from coupling.errors import InputError, listed, shown
from coupling.grid.data import Grid
from coupling.labelled import Array, area_key, or_else
from coupling.market.session import Session
from coupling.model.settings import is_by_area


@dataclass(frozen=True)
class NTC(Design):
    """Net transfer capacities: one price in each area, and one limit on each border's trade.

    Args:
        share: A border carries this share of its ties' summed limits.
        mw: The capacities instead, as one number or as `{("A", "B"): 300}`. That holds from A to
            B, and back too unless `("B", "A")` is given. A border that is left out keeps its share.
    """

    share: float = 0.7
    mw: float | Mapping[tuple[Any, Any], float] | None = None
    name: ClassVar[str] = "ntc"

    def __post_init__(self) -> None:
        check_number("share", self.share, lambda v: 0 <= v <= 1, "from 0 to 1, such as 0.7")
        mw: Any = self.mw
        if mw is not None:
            for value in dict(mw).values() if is_by_area(mw) else [mw]:
                check_number("mw", value, lambda v: v >= 0, "0 or more, or like {('A', 'B'): 300}")

    def market(self, net: Grid, programs: ProgramCache) -> ClearMarket:
        borders = borders_of(net)
        given_mw = self._given_mw(net, borders)[:, None]
        zonal = ZonalMarket("market within the NTCs", borders.signs, programs)

        def clear(grid: Grid, _: Session) -> MarketResult:
            limits = borders.limits_mw(grid) * [[[-1.0]], [[1.0]]]
            by_share = self.share * limits if self.share else np.zeros(limits.shape)
            backward, forward = or_else(given_mw, by_share)
            return MarketResult(zonal.clear(grid, -backward, forward).outcome)

        return clear

    def _given_mw(self, net: Grid, borders: Borders) -> Array:
        """(2, border): from its second area to its first, and the other way; or NaN."""
        capacities = np.full((2, len(borders.signs)), np.nan)
        if not is_by_area(self.mw):
            return capacities if self.mw is None else np.full(capacities.shape, self.mw)
        keys = [tuple(map(area_key, net.area[areas])) for areas in borders.areas.T]
        cells = {key: (1, border) for border, key in enumerate(keys)}
        cells |= {key[::-1]: (0, border) for border, key in enumerate(keys)}
        mw_by_cell = {}
        for pair, mw in self.mw.items():  # type: ignore[union-attr]
            if (key := isinstance(pair, tuple) and tuple(map(area_key, pair))) not in cells:
                raise InputError(f"NTC: {shown(pair)} is no border. Use any of {listed(keys, 30)}.")
            mw_by_cell[cells[key]] = mw
        for (direction, border), mw in mw_by_cell.items():
            capacities[direction, border] = mw
            capacities[1 - direction, border] = mw_by_cell.get((1 - direction, border), mw)
        return capacities
