"""What the study of RTS-GMLC runs: the designs, the settings that they try, and on which days."""

from dataclasses import dataclass, replace

import pandas as pd

from coupling import CTS, NTC, FlowBased, Options, Variant

_OWN = Options(trade=False)


def _at_risks(variant: Variant, *risks: float) -> dict[str, Variant]:
    return {f"risk={risk}": replace(variant, risk=risk) for risk in risks}


#: By question, design and setting. Where nothing is chosen, a design takes its first setting.
#: In our own market, a central solve stands in for the rounds.
CANDIDATES = {
    "energy": {
        "No trade": {"": Variant("no_trade")},
        "NTC": {f"share={share}": Variant(NTC(share)) for share in (0.55, 0.4, 0.7)},
        "Flow-based": {
            "frm=0.1, min_ram=0.7": Variant(FlowBased()),
            "frm=0, min_ram=0.2": Variant(FlowBased(frm=0, min_ram=0.2)),
        },
        "CTS": {f"turns={turns}": Variant(CTS(turns=turns)) for turns in (1, 3)},
        "Ours": {"": Variant("central")},
    },
    "reserve": {
        "No reserve": {"": Variant("central")},
        "The paper's": _at_risks(Variant("central", reserve="deliverable"), 0.05, 0.2),
        "Own, domestic": _at_risks(
            Variant("central", reserve=_OWN, balancing="domestic"), 0.02, 0.05, 0.15
        ),
        "Own, coupled": _at_risks(Variant("central", reserve=_OWN), 0.05, 0.02, 0.15),
        "Traded options": _at_risks(Variant("central", reserve="options"), 0.02, 0.05),
    },
}
#: Against which each question's designs are measured.
REFERENCES = {"energy": "Ours", "reserve": "Traded options"}
#: The design whose reserve and balancing all designs of the question "energy" have.
COMMON_RESERVE = "Own, coupled"


@dataclass(frozen=True)
class Plan:
    """Each date begins a run of days. The samples are single days that begin a judged run too."""

    judged: list[pd.Timestamp]
    judged_days: int
    gap: float
    tuning: list[pd.Timestamp]
    tuning_days: int
    other_seed: list[pd.Timestamp]
    other_ties: list[pd.Timestamp]
    by_rounds: list[pd.Timestamp]
    tie_factors: tuple[float, ...] = (0.5, 2.0)


_WEEKS = list(pd.to_datetime(["2020-02-10", "2020-05-11", "2020-08-10", "2020-11-09"]))
FULL = Plan(
    judged=_WEEKS,
    judged_days=7,
    gap=0.005,
    tuning=[week - pd.Timedelta(days=7) for week in _WEEKS],
    tuning_days=2,
    other_seed=_WEEKS,
    other_ties=_WEEKS,
    by_rounds=_WEEKS[::2],
)
SMALL = Plan(
    judged=_WEEKS[::2],
    judged_days=1,
    gap=0.02,
    tuning=[],
    tuning_days=0,
    other_seed=[],
    other_ties=[],
    by_rounds=[],
)
