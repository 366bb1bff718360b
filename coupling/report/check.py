"""`check`: what is understood of a net and its tables, in words and tables."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from coupling.analysis.checking import Checking, Understood, understood
from coupling.errors import listed
from coupling.keywords import takes
from coupling.progress import shows_progress
from coupling.report.wording import Section, Table, as_text, counted, tabled

if TYPE_CHECKING:
    from pandapower import pandapowerNet

#: By what an element lacks: what kind it is, and what follows.
_IF_MISSING = {
    "cost": ("unit", "No market can be cleared until each has one."),
    "lower limit": ("unit", "It may then take any power from the grid. Give min_p_mw."),
    "upper limit": ("unit", "It may then give any power. Give max_p_mw."),
    "ramp rate": ("unit", "It may then move any distance at once. Give ramp_mw_per_min."),
    "flow limit": ("branch", "It may then carry any flow. Give a rating, and a loading above 0."),
}
_MOST_UNITS = 12  # beyond it, they are shown by area and kind


class Check(Understood):
    def __repr__(self) -> str:
        counts = self.areas["buses"].sum(), len(self.areas), len(self.ties), len(self.units)
        sizes = ", ".join(map(counted, counts, ("bus", "area", "tie", "unit")))
        verdict = f"It can be read, with {counted(len(self.warnings), 'warning')}."
        verdict += " It can't be cleared, as costs are missing." * ("cost" in self.missing)
        sections = [
            Section("Warnings", self.warnings, is_alert=True),
            *(section(self) for section in (_areas, _ties, _units, _missing, _ignored)),
            *(section(self) for section in (_profiles, _periods)),
        ]
        head = f"{self.name or 'Unnamed network'}: {sizes}. {verdict}"
        return "\n\n".join([head, *(as_text(section) for section in sections if section.sentences)])


@shows_progress("checking")
@takes(Checking)
def check(net: pandapowerNet, options: Checking) -> Check:
    """Show what is understood of a net, and of any profiles, without solving anything.

    Print the result to read it. It also has these attributes:

    - `areas`, `ties` and `units`: a DataFrame each.
    - `border_buses`: their names, if it is one operator's own net.
    - `missing`: the labels of the elements that lack something, such as a "cost".
    - `ignored`: by table of the net, the columns that have no effect.
    - `profiles`: a DataFrame with each column's unit, its elements, and its range in MW or factors.
    - `periods` and `timezone`: each period's start and length, and their zone or None.
    - `warnings`: a sentence for each doubt.

    Raises:
        InputError: The net or a table can't be used. All faults of the net are listed.
    """
    return Check(**vars(understood(net, options)))


def _table(frame: pd.DataFrame, names: dict[str, str], numbers: dict[str, str]) -> Table:
    """Both mappings give a column's heading by its name in the frame."""
    frame = frame.reset_index()
    shown = {heading: frame[name] for name, heading in names.items() if any(frame[name] != "")}
    counts = frame.select_dtypes("integer").map("{:,}".format)
    return tabled(
        shown, {heading: counts.get(name, frame[name]) for name, heading in numbers.items()}, 1
    )


def _areas(found: Check) -> Section:
    numbers = {"buses": "buses", "units": "units", "demand_mw": "demand"}
    numbers |= {"min_p_mw": "least output", "max_p_mw": "most output"}
    sentence = "In MW. Demand is the fixed loads less any fixed generation."
    return Section("Areas", [sentence], _table(found.areas, {"area": "area"}, numbers))


def _ties(found: Check) -> Section:
    borders = [f"Its border buses are {listed(found.border_buses)}."] * bool(found.border_buses)
    if found.ties.empty:
        return Section("Ties", ["No branch joins two areas.", *borders])
    names = {"tie": "tie", "name": "name", "from_area": "from", "to_area": "to"}
    table = _table(found.ties, names, {"min_flow_mw": "least flow", "max_flow_mw": "most flow"})
    return Section(
        "Ties", ["The branches between areas, with their limits in MW.", *borders], table
    )


def _units(found: Check) -> Section:
    units, limits = found.units, {"min_p_mw": "least", "max_p_mw": "most"}
    sentence = "What the market can move, in MW. The marginal cost is at mid-range, in $/MWh."
    if count := units["committable"].sum():
        sentence += f" It can start and stop {count} of them."
    if len(units) <= _MOST_UNITS:
        numbers = limits | {"ramp_mw_per_min": "ramp a minute", "marginal_cost": "marginal cost"}
        names = {"unit": "unit", "name": "name", "area": "area"}
        return Section("Units", [sentence], _table(units, names, numbers))
    by_kind = units.assign(kind=[label.partition(":")[0] for label in units.index])
    totals = by_kind.groupby(["area", "kind"]).agg(
        count=("name", "size"),
        **{name: (name, "sum") for name in limits},
        lowest=("marginal_cost", "min"),
        highest=("marginal_cost", "max"),
    )
    numbers = {"count": "units"} | limits | {"lowest": "lowest cost", "highest": "highest cost"}
    return Section("Units", [sentence], _table(totals, {"area": "area", "kind": "table"}, numbers))


def _missing(found: Check) -> Section:
    sentences = []
    for what, labels in found.missing.items():
        kind, consequence = _IF_MISSING[what]
        sentences.append(
            f"No {what} for {counted(len(labels), kind)} ({listed(labels, 4)}). {consequence}"
        )
    all_given = "Every unit has a cost, limits and a ramp rate, and every branch has a limit."
    return Section("Missing", sentences or [all_given], is_alert=True)


def _ignored(found: Check) -> Section:
    sentences = [f"net.{table}: {listed(names, 30)}" for table, names in found.ignored.items()]
    opening = "These columns have no effect. Most serve only an AC power flow."
    return Section("Ignored columns", [opening, *sentences] * bool(sentences), is_alert=True)


def _profiles(found: Check) -> Section:
    if found.profiles.empty:
        return Section("Profiles")
    columns = found.profiles.assign(
        elements=[listed(labels, 2) for labels in found.profiles["elements"]]
    )
    names = ["table"] * (columns["table"].nunique() > 1) + ["column", "unit", "sets", "elements"]
    numbers = {name: columns[name].astype(float) for name in ("lowest", "highest")}
    sentence = "The range is in MW for a power or an energy, and otherwise in factors."
    return Section("Profiles", [sentence], tabled({name: columns[name] for name in names}, numbers))


def _periods(found: Check) -> Section:
    if found.periods.empty:
        return Section("Periods")
    starts, counts = found.periods.index, found.periods["duration_h"].value_counts(sort=False)
    lengths = listed(
        f"{counted(count, 'period')} of {60 * hours:g} minutes" for hours, count in counts.items()
    )
    zone = f"The time zone is {found.timezone}." if found.timezone else "The times have no zone."
    first, last = _start_text(starts[0]), _start_text(starts[-1])
    return Section(
        "Periods", [f"{lengths}. The first starts at {first}, and the last at {last}.", zone]
    )


def _start_text(start: Any) -> str:
    return (
        f"{start:%Y-%m-%d %H:%M %Z}".strip() if isinstance(start, pd.Timestamp) else f"hour {start}"
    )
