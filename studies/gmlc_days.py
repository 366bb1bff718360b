"""RTS-GMLC's days as the keywords of `coupling.compare`, each with only what was known by then.

An intraday window closes `GATE_CLOSURE` before it starts. Its forecast of each wind farm is the
day-ahead one, plus a share of the last error that is known by then. The shares, and the errors
from which the reserve is set, come from the weeks before a run of days. The sun's forecast stays.

In the tables a forecast is stamped with its window's start, from which its lead counts too.
"""

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

import coupling

HOUR, DAY = pd.Timedelta(hours=1), pd.Timedelta(days=1)
GATE_CLOSURE = HOUR
MEMORY = 16 * 7 * DAY  # enough hours for a risk of 0.001 at each lead and level of the forecast


@dataclass(frozen=True)
class Days:
    """Intraday windows of `horizon` hours advance by `step`."""

    source: str = "rts-gmlc"
    horizon: int = 4
    step: int = 2

    @cached_property
    def _net(self) -> pp.pandapowerNet:
        return coupling.load_network(self.source, committable=True)

    def net(self, tie_factor: float = 1.0) -> pp.pandapowerNet:
        """With each tie's capacity multiplied by the factor."""
        net = copy.deepcopy(self._net)
        area = net.bus["area"]
        for table, limits in ((net.line, ["max_i_ka"]), (net.dcline, ["min_p_mw", "max_p_mw"])):
            table.loc[table.from_bus.map(area) != table.to_bus.map(area), limits] *= tie_factor
        return net

    @cached_property
    def forecast(self) -> pd.DataFrame:
        return coupling.load_profiles(self.source)

    @cached_property
    def actual(self) -> pd.DataFrame:
        """Wind and sun alone: the data's real-time load is no usable forecast error."""
        weather = list(self._sgens("WIND", "PV", "RTPV"))
        return coupling.load_profiles(self.source, real_time=True)[weather]

    def _sgens(self, *types: str) -> dict[str, int]:
        """By column of the profiles: the index."""
        sgens = self._net.sgen[self._net.sgen["type"].isin(types)]
        return dict(zip(sgens["name"] + " MW", sgens.index, strict=True))

    def _wind(self, lead: int, now: pd.Timestamp) -> pd.DataFrame:
        """Each hour's wind, as forecast for a window that starts `lead` hours before it.

        The share of the last error is the one that did best in the weeks before now.
        """
        farms = self._sgens("WIND")
        day_ahead = self.forecast[list(farms)]
        error = self.actual[list(farms)] - day_ahead
        last_known = error.shift(lead + 1 + GATE_CLOSURE // HOUR, fill_value=0.0)
        past, then = error[_before(now)].to_numpy(), last_known[_before(now)].to_numpy()
        share = np.sum(past * then) / (np.sum(then**2) or 1.0)
        size_mw = self._net.sgen["max_p_mw"][list(farms.values())].to_numpy()
        return (day_ahead + share * last_known).clip(0, size_mw, axis=1)

    def updates(self, hours: pd.DatetimeIndex) -> pd.DataFrame:
        starts, parts = hours[:: self.step], []
        for lead in range(self.horizon):
            times = (starts + lead * HOUR).intersection(hours)
            parts.append(self._wind(lead, hours[0]).loc[times].assign(issued=times - lead * HOUR))
        return pd.concat(parts).sort_index(kind="stable").rename_axis("time")

    def past_errors(self, now: pd.Timestamp) -> coupling.Empirical:
        """Those of the weeks before now, by their lead and by what was forecast.

        Only the leads of a window's fixed hours count, since every hour is traded last at one of
        those. So the day-ahead market holds the reserve that the longest of them will need.
        """
        actual, by_lead = self.actual[_before(now)], []
        for lead in range(self.step):
            known = self.forecast.loc[actual.index, actual.columns].copy()
            known.update(self._wind(lead, now))
            by_lead.append(known)
        labels = {name: f"sgen:{k}" for name, k in self._sgens("WIND", "PV", "RTPV").items()}
        errors = pd.concat([actual - known for known in by_lead], ignore_index=True)
        return coupling.Empirical(
            errors.rename(columns=labels),
            confidence=0.5,  # the plain quantile, as hours in a row are not independent
            lead_h=np.arange(self.step).repeat(len(actual)),
            forecasts=pd.concat(by_lead, ignore_index=True).rename(columns=labels),
        )

    def market(self, first: pd.Timestamp, length: pd.Timedelta) -> dict[str, Any]:
        hours = pd.date_range(first, first + length, freq="h", inclusive="left")
        return {
            "profiles": self.forecast.loc[hours],
            "update": self.updates(hours),
            "actual": self.actual.loc[hours],
            "horizon": self.horizon,
            "step": self.step,
        }


def _before(now: pd.Timestamp) -> slice:
    """The hours that have ended when the day-ahead market closes, at noon of the day before."""
    return slice(now - MEMORY, now - DAY / 2 - HOUR)
