"""What the study of RTS-GMLC runs: the designs, the settings that they try, and on which days."""

from dataclasses import dataclass, replace

import pandas as pd

from coupling import CTS, NTC, FlowBased, Gaussian, Options, Variant

OWN_ROOM = Options(trade=False)
TIME_LIMIT_S = 600.0  # of each search for a commitment
#: By a run's first day. In this windy week, several searches stall short of their gap.
SHORTER_LIMITS_S = {pd.Timestamp("2020-12-14"): 120.0}


def _at_risks(variant: Variant, *risks: float) -> dict[str, Variant]:
    return {f"risk={risk}": replace(variant, risk=risk) for risk in risks}


def _at_shares(*shares: float) -> dict[str, Variant]:
    return {f"share={share}": Variant(NTC(share)) for share in shares}


_THE_PAPERS = Variant("central", reserve="deliverable")
#: By question, design and setting. Where nothing is chosen, a design takes its first setting.
#: In our own market, a central solve stands in for the rounds. A risk of 0.001 covers the largest
#: past error. Where no neighbour has spare room to help with, several percent can't win.
CANDIDATES = {
    "energy": {
        "No trade": {"": Variant("no_trade")},
        "NTC": _at_shares(0.5, 0.3, 0.7),
        "Flow-based": {
            "frm=0.1, min_ram=0.7": Variant(FlowBased()),
            "frm=0, min_ram=0.2": Variant(FlowBased(frm=0, min_ram=0.2)),
        },
        "CTS": {f"turns={turns}": Variant(CTS(turns=turns)) for turns in (1, 3)},
        "Ours": {"": Variant("central")},
    },
    "reserve": {
        "No reserve": {
            "": Variant("central", reserve="deliverable", uncertainty=Gaussian(), cv=0.0)
        },
        "The paper's": _at_risks(_THE_PAPERS, 0.02, 0.005),
        "Own, domestic": _at_risks(Variant("central", balancing="domestic"), 0.005, 0.001),
        "Own, coupled": _at_risks(Variant("central"), 0.005, 0.02, 0.001),
        "Traded options": _at_risks(Variant("central", reserve="options"), 0.005, 0.001),
    },
}
#: By design and setting: what is tried too if that setting wins, as it is at the end of its range.
BEYOND = {
    ("The paper's", "risk=0.02"): _at_risks(_THE_PAPERS, 0.05, 0.15),
    ("Own, coupled", "risk=0.02"): _at_risks(Variant("central"), 0.05, 0.15),
    ("NTC", "share=0.3"): _at_shares(0.15),
    ("NTC", "share=0.7"): _at_shares(0.9),
}
#: Against which each question's designs are measured.
REFERENCES = {"energy": "Ours", "reserve": "Traded options"}
#: A design holds its own room and balances with the others, at this one's risk, unless it says
#: otherwise. So this one is the same as "Ours".
COMMON_RESERVE = "Own, coupled"
#: Ends the name of a reference where its rounds are run, to check the central solve.
BY_ROUNDS = " by rounds"


@dataclass(frozen=True)
class Plan:
    """Each date begins a run. The other seed repeats a judged run; ties and rounds take a day."""

    judged: list[pd.Timestamp]
    judged_days: int
    gap: float
    tuning: list[pd.Timestamp]
    tuning_days: dict[str, int]  # by question
    other_seed: list[pd.Timestamp]
    other_ties: list[pd.Timestamp]
    by_rounds: list[pd.Timestamp]
    tie_factors: tuple[float, ...] = (0.5, 2.0)


#: From the second Monday of a month in each season, late enough to have 16 weeks of errors behind.
_WEEKS = list(pd.to_datetime(["2020-05-11", "2020-08-10", "2020-10-12", "2020-12-14"]))
FULL = Plan(
    judged=_WEEKS,
    judged_days=7,
    gap=0.01,
    tuning=[week - pd.Timedelta(days=7) for week in _WEEKS],
    tuning_days={"reserve": 2, "energy": 1},
    other_seed=_WEEKS,
    other_ties=_WEEKS,
    by_rounds=_WEEKS,
)
SMALL = Plan(
    judged=_WEEKS[::2],
    judged_days=1,
    gap=0.02,
    tuning=[],
    tuning_days={},
    other_seed=[],
    other_ties=[],
    by_rounds=[],
)
