"""Every variable that a result can hold: its dims, its unit and its meaning.

Files outlive releases. A variable may be added; to rename one or change its meaning, raise
`SCHEMA_VERSION` and migrate older files in `netcdf.load_result`.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from coupling.errors import InputError
from coupling.grid.pairs import AFTER

SCHEMA_VERSION = 1
#: What the attribute `part` says of a result that one party of a market wrote. Others have none.
AREA_PART, TIES_PART = "area", "ties"
MW, PRICE, MONEY, DEGREE, PURE = "MW", "$/MWh", "$/h", "degree", "1"


class VariableSpec(NamedTuple):
    dims: str
    units: str
    long_name: str


def _specs(table: dict[str, tuple[str, str, str]]) -> dict[str, VariableSpec]:
    return {name: VariableSpec(*spec) for name, spec in table.items()}


COORDINATES = _specs(
    {
        "area": ("area", PURE, "area"),
        "bus": ("bus", PURE, "index in net.bus"),
        "unit": ("unit", PURE, "unit, as table:index"),
        "branch": ("branch", PURE, "branch, as table:index; ties included"),
        "tie": ("tie", PURE, "branch between two areas"),
        "interface": ("interface", PURE, "limited sum, as interface:index or cap:index"),
        "star": ("star", PURE, "star point of a three-winding transformer"),
        "call": ("call", PURE, "forecast error that options cover: whose it is, and which way"),
        "end": ("end", PURE, "end of a tie"),
        "round": ("round", PURE, "round of the mechanism"),
        "error_row": ("error_row", PURE, "sample or pattern of forecast errors"),
        "check": ("check", PURE, "what the audit checks"),
        "scope": ("scope", PURE, "on the area's total, or within the network's limits"),
        "source": ("source", PURE, "fixed injection, as table:index"),
        "storage": ("storage", PURE, "unit that stores energy, as storage:index"),
        "skipped_outage": ("skipped_outage", PURE, "contingency that is not studied"),
        "other_element": ("other_element", PURE, "element of an area's net that its result lacks"),
        "disclosure": ("disclosure", PURE, "kind of reply that an operator has sent"),
        "design": ("design", PURE, "market design, with any options that are not the defaults"),
        "design_kind": ("design", PURE, "no_trade, ntc, flow_based, cts, coupled or central"),
        "domain": ("domain", PURE, "flow-based design"),
        "element": ("element", PURE, "critical branch, or 'branch after outage'"),
        "direction": ("direction", PURE, "forward is from the from-bus"),
        "bus_name": ("bus", PURE, "name of the bus in the net; empty if none"),
        "unit_name": ("unit", PURE, "name of the unit"),
        "branch_name": ("branch", PURE, "name of the branch"),
        "tie_name": ("tie", PURE, "name of the tie"),
        "source_name": ("source", PURE, "name of the fixed injection"),
        "bus_area": ("bus", PURE, "area of the bus"),
        "bus_x": ("bus", PURE, "x of the bus's geodata"),
        "bus_y": ("bus", PURE, "y of the bus's geodata"),
        "bus_node": ("bus", PURE, "first of the buses that are fused with it; empty if dead"),
        "unit_area": ("unit", PURE, "area of the unit"),
        "unit_bus": ("unit", PURE, "bus of the unit"),
        "branch_from_bus": ("branch", PURE, "from-bus of the branch"),
        "branch_to_bus": ("branch", PURE, "to-bus of the branch"),
        "tie_from_bus": ("tie", PURE, "from-bus of the tie"),
        "tie_to_bus": ("tie", PURE, "to-bus of the tie"),
        "tie_from_area": ("tie", PURE, "area at the tie's from-bus"),
        "tie_to_area": ("tie", PURE, "area at the tie's to-bus"),
    }
)

OUTCOME = _specs(
    {
        "cost": ("", MONEY, "cost, with constant terms and unserved load"),
        "area_cost": ("area", MONEY, "the area's part of cost"),
        "p_mw": ("unit", MW, "injection"),
        "unserved_mw": ("bus", MW, "load that goes unserved; of fused buses, at the first"),
        "interface_flow_mw": (
            "interface",
            MW,
            "sum of its branches' flows, or a cap's use per hour",
        ),
        "tie_flow_mw": ("tie", MW, "flow on the tie, from-bus to to-bus"),
        "flow_mw": ("branch", MW, "flow on the branch, from-bus to to-bus"),
        "loading_percent": ("branch", "%", "flow as a share of the branch's limit"),
        "reserve_overload_mw": (
            "branch",
            MW,
            "flow beyond its limit if the loads drew the reserve",
        ),
        "angle_degree": ("bus", DEGREE, "voltage angle"),
        "star_angle_degree": ("star", DEGREE, "voltage angle of the star point"),
        "border_angle_degree": ("tie", DEGREE, "mean of the tie's end angles"),
        "reserve_mw": ("area", MW, "supply less exports less mean demand"),
        "export_mw": ("area", MW, "net export over the area's ties"),
        "price": ("bus", PRICE, "price of energy and reliability (alpha + gamma)"),
        "star_price": ("star", PRICE, "price at the star point"),
        "nodal_price": ("bus", PRICE, "price less the reliability price (alpha)"),
        "reliability_price": ("area", PRICE, "price of one more MW of reserve (gamma)"),
        "capacity_price": ("tie", PRICE, "shadow price of the tie's limit (mu / 2)"),
        "tie_price": ("tie", PRICE, "price paid to the from-side for flow"),
        "angle_price": ("tie", "$/h/degree", "price paid to the from-side for border angle"),
        "tie_flow_dual": ("tie", PRICE, "dual of the tie's flow equation (xi)"),
        "min_p_dual": ("unit", PRICE, "dual of the lower generation limit (nu)"),
        "max_p_dual": ("unit", PRICE, "dual of the upper generation limit (lambda)"),
        "ramp_down_dual": ("unit", PRICE, "dual of the downward ramp limit (psi)"),
        "ramp_up_dual": ("unit", PRICE, "dual of the upward ramp limit (phi)"),
        "min_flow_dual": ("branch", PRICE, "dual of the lower flow limit (kappa)"),
        "max_flow_dual": ("branch", PRICE, "dual of the upper flow limit (eta)"),
        "min_interface_dual": ("interface", PRICE, "dual of the interface's lower limit"),
        "max_interface_dual": ("interface", PRICE, "dual of the interface's upper limit"),
    }
)

DAY_AHEAD = _specs(
    {
        "day_ahead_cost": ("", MONEY, "day-ahead cost, constant terms included"),
        "day_ahead_area_cost": ("area", MONEY, "day-ahead cost of the area"),
        "day_ahead_p_mw": ("unit", MW, "day-ahead injection"),
        "day_ahead_unserved_mw": ("bus", MW, "load that goes unserved day-ahead"),
        "day_ahead_tie_flow_mw": ("tie", MW, "day-ahead flow on the tie"),
        "day_ahead_flow_mw": ("branch", MW, "day-ahead flow on the branch"),
        "day_ahead_angle_degree": ("bus", DEGREE, "day-ahead voltage angle"),
        "day_ahead_border_angle_degree": ("tie", DEGREE, "day-ahead mean of the end angles"),
        "day_ahead_price": ("bus", PRICE, "day-ahead price"),
    }
)

RUN = _specs(
    {
        "converged": ("", PURE, "whether the stop rule was met"),
        "feasible": ("", PURE, "whether all areas agree on a feasible schedule"),
        "warnings": ("", PURE, "what deserves a look in this result, a line each"),
        "rounds": ("", PURE, "exchanges of messages"),
        "day_ahead_rounds": ("", PURE, "rounds of a coupled day-ahead market, or else 0"),
        "mismatch_mw": ("", MW, "largest disagreement on a tie"),
        "lower_bound": ("", MONEY, "proved lower bound on cost, with any penalty; -inf if none"),
        "gap": ("", PURE, "certified gap: cost with any penalty, less lower_bound, as its share"),
        "local_solves": ("", PURE, "problems solved by all areas"),
        "bytes_exchanged": ("", "byte", "numbers disclosed by all areas, at 8 bytes each"),
        "round_cost": ("round", MONEY, "cost after the round"),
        "round_lower_bound": ("round", MONEY, "lower bound after the round"),
        "round_mismatch_mw": ("round", MW, "largest disagreement after the round"),
        "round_tie_flow_mw": ("round tie end", MW, "each side's flow"),
        "round_border_angle_degree": ("round tie end", DEGREE, "each side's border angle"),
        "round_end_price": ("round tie end", PRICE, "each side's price at its end (paper)"),
        "round_capacity_price": ("round tie", PRICE, "capacity price, mu / 2 (paper)"),
        "round_tie_price": ("round tie", PRICE, "price of flow (offers, admm)"),
        "round_angle_price": ("round tie", "$/h/degree", "price of angle (offers, admm)"),
        "round_reliability_price": ("round area", PRICE, "each area's reliability price"),
    }
)

INPUT = _specs(
    {
        "demand_mw": ("bus", MW, "mean net demand; of fused buses, at the first"),
        "min_p_mw": ("unit", MW, "least injection"),
        "max_p_mw": ("unit", MW, "greatest injection"),
        "ramp_up_mw": ("unit", MW, "greatest rise within the window"),
        "ramp_down_mw": ("unit", MW, "greatest fall within the window"),
        "unit_cost_at_midrange": ("unit", MONEY, "cost halfway between the unit's limits"),
        "limit_mw": ("branch", MW, "limit of the branch: max_loading_percent of its rating"),
        "tie_limit_mw": ("tie", MW, "limit of the tie"),
        "min_flow_mw": ("branch", MW, "least flow, by limit_mw and the angle limits"),
        "max_flow_mw": ("branch", MW, "greatest flow, by limit_mw and the angle limits"),
        "min_interface_mw": ("interface", MW, "lower limit of the interface"),
        "max_interface_mw": ("interface", MW, "upper limit of the interface"),
        "susceptance": ("branch", "MW/rad", "susceptance; 0 for a DC link, inf for no reactance"),
        "shift_degree": ("branch", DEGREE, "phase shift"),
        "area_cv": ("area", PURE, "coefficient of variation"),
        "area_correlation": ("area", PURE, "correlation of forecast errors"),
        "area_risk": ("area", PURE, "accepted chance of a shortfall (t)"),
        "area_uncertainty": ("area", PURE, "model of forecast errors"),
        "area_value_of_lost_load": ("area", PRICE, "price of unserved load; NaN if none may be"),
        "area_is_black_box": ("area", PURE, "whether a user's own market stood in"),
        "sigma_mw": ("area", MW, "standard deviation of the area's net demand"),
        "required_reserve_mw": ("area", MW, "reserve that the chance constraint asks for"),
        "reserve_share": ("bus", PURE, "the bus's share of its area's variance"),
        "error_mw": ("error_row bus", MW, "samples, or Gaussian patterns, of demand errors"),
        "independent_error_mw": ("bus", MW, "standard deviation of the bus's own further error"),
    }
)

SETTLEMENT = _specs(
    {
        "cost_with_trade": ("area", MONEY, "cost with intraday trade, and any penalty"),
        "cost_without_trade": ("area", MONEY, "cost on the day-ahead boundary, and any penalty"),
        "payment": ("area", MONEY, "received for the intraday change of the boundary"),
        "congestion_rent": ("area", MONEY, "half of flow times price spread, over its ties"),
        "traded_congestion_rent": ("area", MONEY, "the rent on the intraday change; in payment"),
        "gain": ("area", MONEY, "cost without trade, less cost with trade, plus payment"),
        "feasible_without_trade": ("area", PURE, "whether it meets its reserve without trade"),
        "shortfall_without_trade_mw": ("area", MW, "reserve that it lacks without trade"),
    }
)

AUDIT = _specs(
    {
        "regret": ("area", MONEY, "what the area could save by deviating alone (Theorem 1)"),
        "tie_disagreement_mw": ("", MW, "largest disagreement on a tie's flow"),
        "complementary_slackness": ("", MONEY, "largest capacity price times room (Lemma 1)"),
        "infeasibility_mw": ("", MW, "largest violation of a central constraint (Lemma 2)"),
        "energy_imbalance_mw": ("area", MW, "supply less exports, mean demand and reserve"),
        "price_range_low": ("area", PRICE, "least demand-weighted price among all optimal prices"),
        "price_range_high": ("area", PRICE, "greatest such price"),
        "kkt_residual": ("", PURE, "largest central KKT residual, relative (Theorem 2)"),
        "bookkeeping_error": ("", PURE, "largest relative error among the derived variables"),
        "excess_cost": ("", MONEY, "cost above the central optimum"),
        "check_value": ("check", PURE, "the check's measure, relative to the market's size"),
        "check_passed": ("check", PURE, "whether the measure is within the tolerance"),
        "is_equilibrium": ("", PURE, "whether the areas agree and none has regret"),
        "is_efficient": ("", PURE, "whether it is feasible and meets the central KKT conditions"),
        "passed": ("", PURE, "whether every check passed"),
    }
)

RELIABILITY = _specs(
    {
        "shortfall_probability": ("scope area", PURE, "share of samples with unserved demand"),
        "shortfall_probability_low": ("scope area", PURE, "lower end of its confidence interval"),
        "shortfall_probability_high": ("scope area", PURE, "upper end of its confidence interval"),
        "expected_unserved_mw": ("scope area", MW, "mean unserved demand"),
    }
)

#: A stress test that balances its draws has these too.
BALANCED_DRAWS = _specs(
    {
        "lost_load_probability": ("", PURE, "share of samples in which any area loses load"),
        "lost_load_probability_low": ("", PURE, "lower end of its confidence interval"),
        "lost_load_probability_high": ("", PURE, "upper end of its confidence interval"),
        "expected_cost": ("", MONEY, "mean realised cost, with lost load and any surplus"),
        "expected_cost_low": ("", MONEY, "lower end of its confidence interval"),
        "expected_cost_high": ("", MONEY, "upper end of its confidence interval"),
        "expected_area_cost": ("area", MONEY, "the area's part of it, before any payment"),
        "expected_surplus_mw": ("area", MW, "mean power that is dumped"),
    }
)

BENCHMARK = _specs(
    {
        "central_cost": ("", MONEY, "cost of the central benchmark"),
        "central_price": ("bus", PRICE, "price in the central benchmark"),
        "central_reliability_price": ("area", PRICE, "reliability price in the benchmark"),
        "central_tie_flow_mw": ("tie", MW, "flow in the benchmark; often not unique"),
        "central_capacity_price": ("tie", PRICE, "capacity price in the benchmark"),
    }
)

POINT = _specs(
    {
        "status": ("", PURE, "ok, not_converged, infeasible or failed"),
        "reason": ("", PURE, "why the status is not ok"),
        "shortfall_mw": ("area", MW, "what the area lacks at an infeasible point"),
    }
)

PERIODS = _specs(
    {
        "duration_h": ("", "h", "length of the period"),
        "source_demand_mw": ("source", MW, "what the fixed injection draws; negative if it feeds"),
        "unit_is_on": ("unit", PURE, "whether the profiles leave the unit switched on"),
        "unit_follows_weather": ("unit", PURE, "whether cv applies to its available power"),
        "source_sigma_mw": ("source", MW, "its sigma_mw, if profiles set any; NaN where cv does"),
        "unit_sigma_mw": ("unit", MW, "the same for a unit"),
        "cost_per_mwh": ("unit", PRICE, "linear cost of its injection, if profiles set any cost"),
        "branch_cost_per_mwh": ("branch", PRICE, "the same for the flow on a DC link"),
        "discharge_cost": ("unit", PRICE, "the same for what a store gives"),
        "min_soc": ("unit", PURE, "least charge that a profile allows a store, over its size"),
        "max_soc": ("unit", PURE, "greatest such charge"),
        "ramp_up_mw_per_min": ("unit", "MW/min", "rate of rise, if profiles set any ramp"),
        "ramp_down_mw_per_min": ("unit", "MW/min", "rate of fall, likewise"),
        "error_class": ("area", PURE, "class of past errors, by lead and level, that counted"),
        "error_row_class": ("error_row area", PURE, "class of each row of the table"),
        "bus_error_table_mw": ("error_row bus", MW, "errors that a table gives by element or bus"),
        "area_error_table_mw": ("error_row area", MW, "errors that it gives for the whole area"),
    }
)

LINKS = _specs(
    {
        "total_cost": ("", "$", "cost of all periods together"),
        "day_ahead_total_cost": ("", "$", "day-ahead cost of all periods together"),
        "total_gain": ("area", "$", "gain over all periods, from settle"),
        "energy_mwh": ("storage", "MWh", "charge at the period's end"),
        "day_ahead_energy_mwh": ("storage", "MWh", "day-ahead charge at the period's end"),
        "day_ahead_min_p_mw": ("unit", MW, "least injection, as the day-ahead market knew it"),
        "day_ahead_max_p_mw": ("unit", MW, "greatest injection, as the day-ahead market knew it"),
        "charge_mw": ("storage", MW, "power that the store takes"),
        "discharge_mw": ("storage", MW, "power that the store gives"),
        "inflow_mw": ("storage", MW, "what flows into its charge, if any store gains or loses so"),
        "spill_mw": ("storage", MW, "the part of that which it lets go"),
        "standing_loss_mw": ("storage", MW, "what it loses of its charge by standing"),
        "day_ahead_start_mwh": (
            "storage",
            "MWh",
            "day-ahead charge at the start, if any is cyclic",
        ),
        "stored_energy_value": ("storage", PRICE, "worth of one more MWh in the store"),
        "storage_power_dual": ("storage", PRICE, "dual of p = discharge - charge"),
        "period_ramp_up_dual": ("unit", "$/MW", "dual of the rise from the period before"),
        "period_ramp_down_dual": ("unit", "$/MW", "dual of the fall from the period before"),
        "initial_energy_mwh": ("storage", "MWh", "charge before the first period"),
        "max_energy_mwh": ("storage", "MWh", "greatest charge"),
        "charge_efficiency": ("storage", PURE, "share of what it takes that is stored"),
        "discharge_efficiency": ("storage", PURE, "share of what leaves the store that it gives"),
    }
)

COMMITMENT = _specs(
    {
        "on": ("unit", PURE, "whether it runs; true for an available unit that isn't committable"),
        "day_ahead_on": ("unit", PURE, "whether it runs day-ahead"),
        "day_ahead_lower_bound": ("", "$", "no commitment costs less, over all periods"),
        "day_ahead_gap": ("", PURE, "day-ahead cost less that bound, as a share of the cost"),
        "fast_start_gap": ("", PURE, "the same for the intraday starts; NaN if there is no choice"),
        "day_ahead_relaxed_price": ("bus", PRICE, "day-ahead price if units could be partly on"),
        "profit": ("unit", MONEY, "price times output, less its costs, with starts and stops"),
        "day_ahead_profit": ("unit", MONEY, "the same in the day-ahead market"),
        "uplift": ("unit", "$", "what it needs beyond the prices to cover its costs, in all"),
        "day_ahead_uplift": ("unit", "$", "the same in the day-ahead market"),
        "area_uplift": ("area", "$", "uplift of the area's units, from settle"),
        "uplift_payment": ("area", MONEY, "received so that it loses nothing by trade; in payment"),
        "broken_commitment_rules": ("", PURE, "times that a unit breaks its rules, from audit"),
        "committable": ("unit", PURE, "whether the market decides if it runs"),
        "min_up_h": ("unit", "h", "least time on after a start"),
        "min_down_h": ("unit", "h", "least time off after a stop"),
        "start_up_cost": ("unit", "$", "cost of a start"),
        "shut_down_cost": ("unit", "$", "cost of a stop"),
        "on_before_h": ("unit", "h", "time on before the first period; negative if it was off"),
        "start_up_mw": ("unit", MW, "most in the period of a start; NaN where its ramp decides"),
        "shut_down_mw": ("unit", MW, "the same for the last period before a stop"),
        "start_notice_min": ("unit", "min", "notice that it needs to start intraday"),
    }
)

SECURITY = _specs(
    {
        "secure": ("", PURE, "whether no outage overloads a monitored branch"),
        "security_cost": ("area", MONEY, "area_cost less what it is with no contingencies"),
        "worst_loading_percent": ("branch", "%", "highest flow after an outage, over its limit"),
        "worst_outage": ("branch", PURE, "the outage that gives it"),
        "outage_overload_mw": ("branch", MW, "that flow beyond the emergency limit"),
        "emergency_limit_mw": ("branch", MW, "limit after an outage; inf if not monitored"),
        "branch_outage": ("branch", PURE, "the contingency in which it is lost; empty if none"),
        "skip_reason": ("skipped_outage", PURE, "why it is not studied"),
        "screenings": ("", PURE, "times that the areas looked for overloads"),
    }
)

OPTIONS = _specs(
    {
        "reserve_up_mw": ("unit", MW, "room that it holds to rise"),
        "reserve_down_mw": ("unit", MW, "room that it holds to fall"),
        "option_up_mw": ("tie", MW, "the most that a call adds to the tie's flow"),
        "option_down_mw": ("tie", MW, "the most that a call takes from the tie's flow"),
        "option_up_price": ("tie", PRICE, "what the from-side is paid for each MW of that option"),
        "option_down_price": ("tie", PRICE, "the same for the downward option"),
        "reserve_fees": ("area", MONEY, "fees for its units' room; part of area_cost"),
        "unmet_call_mw": ("call area", MW, "what the call lacks there, or has too much"),
        "unmet_call_penalty": ("area", MONEY, "those MW at the value of lost load; not in cost"),
        "required_down_mw": ("area", MW, "downward error that the area must cover"),
        "call_error_mw": ("call area", MW, "the area's error of net demand in the call"),
        "call_price": ("call area", PRICE, "cost of one more MW of that error"),
        "call_tie_price": ("call tie", PRICE, "paid to the from-side for a MW that the call adds"),
        "call_angle_price": ("call tie", "$/h/degree", "the same for its border angle"),
        "call_p_mw": ("call unit", MW, "change of injection that answers the call"),
        "call_export_mw": ("call area", MW, "change of the net export in the call"),
        "call_tie_flow_mw": ("call tie", MW, "change of the tie's flow in the call"),
        "call_flow_mw": ("call branch", MW, "change of the branch's flow in the call"),
        "call_border_angle_degree": ("call tie", DEGREE, "change of the border angle in the call"),
        "call_shortage_mw": ("call bus", MW, "what the call lacks there; negative for a surplus"),
        "call_bus_price": ("call bus", PRICE, "dual of the bus's balance in the call"),
        "call_star_price": ("call star", PRICE, "the same at a star point"),
        "call_export_dual": ("call area", PRICE, "dual of holding its export, with trade=False"),
        "call_flow_dual": ("call branch", PRICE, "dual of its limit; negative at the upper one"),
        "call_interface_dual": ("call interface", PRICE, "the same for an interface"),
        "call_outage_dual": ("call branch", PRICE, "what limits after outages put on its flow"),
        "call_violation_mw": ("", MW, "largest breach of a rule of the options, from audit"),
        "room_charge": ("unit", PRICE, "what holding room adds to its marginal cost"),
        "room_energy_charge": ("unit", PRICE, "the same for a store's charge, by the MWh"),
        "unit_reserve_share": ("unit", PURE, "the part of its bus's reserve_share that is its own"),
    }
)

#: Each is a mean over the steps of a period, unless it says otherwise.
REAL_TIME = _specs(
    {
        "realised_area_cost": ("area", MONEY, "its part of realised_cost, before any payment"),
        "realised_p_mw": ("unit", MW, "injection in real time"),
        "called_mw": ("unit", MW, "that, less its intraday set point"),
        "called_export_mw": ("area", MW, "net export in real time, less the scheduled one"),
        "forecast_error_mw": ("area", MW, "rise of demand, and output that its units lost"),
        "realised_surplus_mw": ("area", MW, "power that is dumped, at the value of lost load"),
        "realised_flow_mw": ("branch", MW, "flow in real time"),
        "realised_tie_flow_mw": ("tie", MW, "flow on the tie in real time"),
        "realised_price": ("bus", PRICE, "price in real time"),
        "realised_energy_mwh": ("storage", "MWh", "real charge at the period's end"),
        "realised_rounds": ("", PURE, "rounds that all of the period's steps took"),
    }
)

OPTION_SETTLEMENT = _specs(
    {
        "cost_with_own_reserve": ("area", MONEY, "cost if energy were traded, but no options"),
        "option_payment": ("area", MONEY, "received for the step from there; part of payment"),
        "option_gain": ("area", MONEY, "what that step gains it; part of gain"),
    }
)

DISCLOSURES = _specs(
    {
        "disclosed_content": ("disclosure", PURE, "what such a reply tells the coordinator"),
        "disclosed_messages": ("disclosure", PURE, "how many were sent, in all markets"),
        "disclosed_numbers": ("disclosure", PURE, "how many numbers they held"),
    }
)

COMPARISON = _specs(
    {
        "market_cost": ("", MONEY, "cost of the design's schedule, before redispatch"),
        "final_export_mw": ("area", MW, "net export after redispatch"),
        "zonal_price": ("area", PRICE, "the market's price; if nodal, the mean by demand"),
        "market_congestion_rent": (
            "",
            MONEY,
            "the market's flows times price spreads, on all ties",
        ),
        "redispatch_mw": ("", MW, "what units move from the market's schedule, up and down"),
        "countertrade_mw": ("", MW, "what the exports that rise in redispatch add up to"),
        "area_unserved_mw": ("area", MW, "load that goes unserved on the forecast"),
        "area_demand_mw": ("area", MW, "mean net demand"),
        "day_ahead_export_mw": ("area", MW, "day-ahead net export"),
        "attainable_gain": ("", MONEY, "market_cost of no trade, less the benchmark's cost"),
        "gain_share": ("", PURE, "share of that gain which the design captures"),
        "is_compared": ("", PURE, "whether the period counts in totals and shares"),
        "zonal_ptdf": ("domain element area", PURE, "flow on the element per MW of export (Z)"),
        "ram_mw": ("domain element direction", MW, "remaining available margin"),
        "shadow_price": ("domain element direction", PRICE, "dual of that margin"),
        "market_flow_mw": ("domain element", MW, "what the market's trade puts on it, forward"),
        "realised_cost": ("", MONEY, "cost on what happened, with unserved load"),
        "realised_unserved_mw": ("area", MW, "load that really goes unserved"),
        "realised_countertrade_mw": ("", MW, "countertrade on what happened"),
        "curtailed_mw": ("area", MW, "wind and sun that go unused, and power that is dumped"),
        "reserve_shortfall_mw": ("area", MW, "how far the forecast error went beyond the reserve"),
        "day_ahead_market": ("", PURE, "a number that designs share if they share that market"),
        "control_cost": ("", MONEY, "cost had the day-ahead forecast not changed"),
        "total_control_cost": ("", "$", "that cost of all periods together"),
        "total_realised_cost": ("", "$", "realised cost of all periods together"),
        "unserved_mwh": ("area", "MWh", "energy that really goes unserved"),
        "curtailed_mwh": ("area", "MWh", "energy that is curtailed"),
        "shortfall_frequency": ("area", PURE, "share of the time with a reserve shortfall"),
    }
)

#: The pairs differ from market to market. So these are joined by label, as users' variables are.
PAIRS = _specs(
    {
        "pair": (
            "pair",
            PURE,
            "branch that an outage holds at its limit, as 'branch after outage'",
        ),
        "pair_branch": ("pair", PURE, "the branch"),
        "pair_outage": ("pair", PURE, "the outage"),
        "security_price": ("pair", PRICE, "dual of the emergency limit; 0 where it doesn't bind"),
        "pair_flow_mw": ("pair", MW, "the branch's flow after the outage, where it binds"),
    }
)

SCHEMA = (
    COORDINATES | OUTCOME | DAY_AHEAD | RUN | INPUT
    | SETTLEMENT | AUDIT | RELIABILITY | BENCHMARK | POINT | PERIODS | LINKS | SECURITY | COMPARISON
    | DISCLOSURES | COMMITMENT | OPTIONS | OPTION_SETTLEMENT | REAL_TIME | BALANCED_DRAWS
)  # fmt: skip


def variable(name: str, values: Any, leading: tuple[str, ...] = ()) -> xr.Variable:
    spec = SCHEMA[name]
    attrs = {"units": spec.units, "long_name": spec.long_name}
    return xr.Variable((*leading, *spec.dims.split()), values, attrs)


def with_later_variables(ds: xr.Dataset) -> xr.Dataset:
    """A result of release 0.1 as today's. Its calls knew no outages, so those have no price."""
    if "call_flow_dual" not in ds or "call_outage_dual" in ds:
        return ds
    zero = 0 * abs(ds.variables["call_flow_dual"])  # NaN where no market was cleared
    attrs = variable("call_outage_dual", np.zeros((0, 0))).attrs
    return ds.assign(call_outage_dual=(zero.dims, zero.values, attrs))


def storable(ds: xr.Dataset) -> xr.Dataset:
    """The dataset with its text set to be stored as characters, and no other encoding.

    Text stored any other way is read back with a fixed width, to which longer labels are silently
    cut when the user concatenates results and writes them again.
    """
    ds = _with_pair_ends(ds) if "pair" in ds.dims and "security_price" in ds else ds.copy()
    for array in ds.variables.values():
        array.encoding = {"dtype": "S1"} if array.dtype.kind in "OU" else {}
    return ds


def _with_pair_ends(ds: xr.Dataset) -> xr.Dataset:
    """Give each pair its branch and its outage as coordinates.

    Joining markets leaves NaN where only another market had a pair. That price becomes 0, if the
    market was cleared.
    """
    labels = ds["pair"].values.astype(object)
    branch, outage = (np.array([label.split(AFTER)[k] for label in labels], object) for k in (0, 1))
    coords = {
        name: ("pair", values, {"units": PURE, "long_name": PAIRS[name].long_name})
        for name, values in {"pair": labels, "pair_branch": branch, "pair_outage": outage}.items()
    }
    ds = ds.drop_vars(list(coords), errors="ignore").assign_coords(coords).copy()
    if "cost" in ds:
        price = ds["security_price"]
        ds["security_price"] = price.fillna(0 * ds["cost"]).assign_attrs(price.attrs)
    return ds


def to_dataset(values: Mapping[str, Any], attrs: Mapping[str, Any]) -> xr.Dataset:
    """Plain arrays as a dataset, each with its dims and description, and then any labelled ones."""
    variables = {name: variable(name, value) for name, value in values.items() if name in SCHEMA}
    coords = {name: variables.pop(name) for name in values if name in COORDINATES}
    ds = xr.Dataset(variables, coords, {"schema_version": SCHEMA_VERSION, **attrs})
    return storable(with_added(ds, {name: values[name] for name in values if name not in SCHEMA}))


def with_added(ds: xr.Dataset, added: Mapping[str, xr.DataArray]) -> xr.Dataset:
    """The dataset with users' own variables, which are NaN at the labels that they lack."""
    if not added:
        return ds
    merged = xr.merge(
        [array.rename(name) for name, array in added.items()], join="outer", compat="override"
    )
    for dim in sorted(set(merged.dims) - set(ds.dims), key=str):
        merged[dim].attrs = {"units": PURE, "long_name": "a dim of your own constraints"}
    common_labels = {dim: ds[dim].values for dim in merged.dims if dim in ds.dims}
    return ds.assign(merged.reindex(common_labels).drop_vars(list(common_labels)).data_vars)


def setting(ds: xr.Dataset, name: str) -> Any:
    """A setting of one market, which a sweep keeps as a coordinate and not as an attribute."""
    return ds[name].item() if name in ds.coords else ds.attrs.get(name)


def require(ds: Any, names: tuple[str, ...], purpose: str, single: bool = True) -> None:
    """Check that a dataset is a result with these variables, and of one market if `single`."""
    if not isinstance(ds, xr.Dataset):
        raise InputError(f"{purpose} needs a result's xarray.Dataset, not {type(ds).__name__}.")
    if missing := [name for name in names if name not in ds.variables]:
        raise InputError(
            f"{purpose} needs the variable {missing[0]!r}, which this dataset lacks. "
            "Pass a whole result. A series from an earlier release must be run again for this."
        )
    market_dims = [
        dim for name in names for dim in ds[name].dims if dim not in SCHEMA[name].dims.split()
    ]
    if single and market_dims:
        raise InputError(
            f"{purpose} takes one market, but this dataset has many along {market_dims[0]!r}. "
            f"Pick one with ds.isel({market_dims[0]}=0)."
        )
