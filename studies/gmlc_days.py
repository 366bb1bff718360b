"""RTS-GMLC's days as the keywords of `coupling.compare`, each with only what was known by then."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandapower as pp
import pandas as pd

import coupling

HOUR, DAY = pd.Timedelta(hours=1), pd.Timedelta(days=1)
MEMORY = 28 * DAY  # of errors, from which the reserve is set
VALUE_OF_LOST_LOAD = 10_000.0


@dataclass(frozen=True)
class Days:
    """Intraday windows of `horizon` hours advance by `step`."""

    source: str = "rts-gmlc"
    horizon: int = 4
    step: int = 4

    @cached_property
    def net(self) -> pp.pandapowerNet:
        return coupling.load_network(self.source)

    @cached_property
    def forecast(self) -> pd.DataFrame:
        return coupling.load_profiles(self.source)

    @cached_property
    def actual(self) -> pd.DataFrame:
        """Wind and sun alone: the data's real-time load is no usable forecast error."""
        own = list(self._sgens("WIND", "PV", "RTPV"))
        return coupling.load_profiles(self.source, real_time=True)[own]

    def _sgens(self, *types: str) -> dict[str, int]:
        """By column of the profiles: the index."""
        own = self.net.sgen[self.net.sgen["type"].isin(types)]
        return dict(zip(own["name"] + " MW", own.index, strict=True))

    def updates(self, first: pd.Timestamp, end: pd.Timestamp) -> pd.DataFrame:
        """At each window's start, each wind farm's error in the hour before is taken to persist."""
        wind, times = self._sgens("WIND"), self.forecast[first : end - HOUR].index
        forecast, size = self.forecast[list(wind)], self.net.sgen["max_p_mw"][list(wind.values())]
        last_error = (self.actual[list(wind)] - forecast).shift(1, fill_value=0.0)
        issued = times[times.hour % self.step == 0]
        parts = [
            (forecast.reindex(issued + lead * HOUR) + last_error.loc[issued].to_numpy())
            .clip(0, size.to_numpy(), axis=1)
            .assign(issued=issued)
            for lead in range(self.horizon)
        ]
        return pd.concat(parts).sort_index(kind="stable")[: end - HOUR].rename_axis("time")

    def past_errors(self, now: pd.Timestamp) -> pd.DataFrame:
        """Actual less the forecast on which each hour was fixed, in the weeks before now."""
        known = self.forecast.loc[now - MEMORY : now - HOUR, self.actual.columns].copy()
        later = self.updates(now - MEMORY, now).drop(columns="issued")
        known[later.columns] = later[~later.index.duplicated(keep="last")]
        labels = {name: f"sgen:{k}" for name, k in self._sgens("WIND", "PV", "RTPV").items()}
        return (self.actual.loc[known.index] - known).rename(columns=labels)

    def market(self, first: pd.Timestamp, days: int, reserve: str) -> dict[str, Any]:
        """Those of `run_series`. `reserve` is "none", "gaussian" or "empirical"."""
        end, uncertainty = first + days * DAY, dict[str, Any](cv=0.0)
        if reserve != "none":
            errors = self.past_errors(first)
            is_gaussian = reserve == "gaussian"
            model = coupling.Gaussian(errors.cov()) if is_gaussian else coupling.Empirical(errors)
            uncertainty = {"uncertainty": model}
        return uncertainty | {
            "profiles": self.forecast[first : end - HOUR],
            "update": self.updates(first, end),
            "horizon": self.horizon,
            "step": self.step,
            "carry": False,
            "reserve": "deliverable",
            "value_of_lost_load": VALUE_OF_LOST_LOAD,
        }

    def compare(self, first: pd.Timestamp, days: int, reserve: str, **more: Any) -> Any:
        market = self.market(first, days, reserve)
        actual = self.actual.loc[market["profiles"].index]
        return coupling.compare(self.net, actual=actual, **market, **more)
