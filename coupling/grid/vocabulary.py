"""Every column of a net that is read, with its meaning. `check` and the manual both list these.

A test makes sure that no other column has any effect.
"""

from __future__ import annotations

from typing import NamedTuple


class Read(NamedTuple):
    """Some columns that belong together. `is_ours` if pandapower doesn't define them."""

    columns: str
    meaning: str
    is_ours: bool = False


_COMMON = [
    Read("name", "Shown in results. Profiles and lists of outages may use it."),
    Read("in_service", "If false, the element is left out."),
]
_AT_A_BUS = [*_COMMON, Read("bus", "Where it stands.")]
_LINE_ENDS = Read("from_bus to_bus", "Its ends. A flow counts from the first to the second.")
_LIMITS = Read(
    "min_p_mw max_p_mw",
    "A unit's limits. A missing one is no limit, but the minimum of a gen, sgen or load is then 0.",
)
_RAMPS = [
    Read("ramp_mw_per_min", "How fast a unit can move. Missing is no limit.", True),
    Read("ramp_down_mw_per_min", "Takes its place for a fall of this table's `p_mw`.", True),
    Read("initial_p_mw", "Its `p_mw` before the first period, from which it ramps.", True),
    Read("reserve_cost", "With options, its fee for a MW of room for an hour, up or down.", True),
]
_COMMITMENT = [
    Read("committable", "If true, the market decides whether it runs.", True),
    Read("min_up_h min_down_h", "How long a committable unit stays on, and off.", True),
    Read("start_up_cost shut_down_cost", "What it pays each time, in $.", True),
    Read(
        "start_up_mw shut_down_mw",
        "The most that it makes in the period of a start, and in the last before a stop. By "
        "default it is the larger of `min_p_mw` and one period's ramp.",
        True,
    ),
    Read("on_before_h", "Its hours on before the first period, or negative for hours off.", True),
    Read("start_notice_min", "If this is within `window_min`, it may be started intraday.", True),
]
_NOT_COMMITTABLE = Read("committable", "It must not be true.", True)
_FLEXIBLE = [
    *_AT_A_BUS,
    Read(
        "controllable",
        "If true, it is a unit, whose power the market chooses. Else its power is fixed. "
        "Where it is missing, only a gen is controllable.",
    ),
    Read(
        "p_mw scaling", 'Their product is its fixed power, or its schedule for `day_ahead="net"`.'
    ),
    _LIMITS,
    *_RAMPS,
]
_SIGMA = Read("sigma_mw", "The standard deviation of its forecast error, in place of `cv`.", True)
_OF_PLANTS = [
    Read(
        "type",
        "A unit has a forecast error, and can be curtailed, if this is WP, WT or PV, "
        'or has "wind", "solar" or "photovolt" in it. It also says whether an sgen needs a cost.',
    ),
    _SIGMA._replace(meaning=f"{_SIGMA.meaning} A unit's is that of its `max_p_mw`."),
]
_LOADING = Read(
    "max_loading_percent", "Its limit, as a share of its rating. Missing is 100, and 0 is no limit."
)
_AFTER_OUTAGE = Read(
    "max_loading_percent_nminus1", "Its limit after an outage, in place of `emergency_rating`."
)
_ANGLES = Read(
    "min_angle_degree max_angle_degree",
    "Limits on the angle at its first bus less that at its second. They tighten its flow's limits.",
    True,
)
_TAPS = Read(
    "tap_side tap_neutral tap_pos tap_step_percent tap_step_degree tap_changer_type "
    "tap_phase_shifter tap_dependency_table tap_dependent_impedance id_characteristic_table",
    "Its tap, which stays where it is set.",
)
_COST_OWNER = Read("et element", "Whose cost it is.")
_WARD = [*_AT_A_BUS, Read("ps_mw pz_mw", "Their sum is fixed demand.")]


def _by_winding(*patterns: str) -> str:
    return " ".join(pattern.format(side) for pattern in patterns for side in ("hv", "mv", "lv"))


#: By the net's table.
READ: dict[str, list[Read]] = {
    "bus": [
        *_COMMON,
        Read("area", "Its area, unless `areas` says otherwise.", True),
        Read("zone", "Its area, if no bus has one under `area`."),
        Read("vn_kv", "Its rated voltage, for its branches' reactances and ratings."),
        Read("geo", "Where it is drawn."),
        Read("border", "In one operator's net: the name that it has in the neighbour's too.", True),
        Read(
            "ucte_country ucte_name origin_profile origin_id",
            "These mark the border buses of a net from a UCTE or CGMES file.",
        ),
    ],
    "ext_grid": [
        *_AT_A_BUS,
        _LIMITS,
        *_RAMPS,
        *_COMMITMENT,
        Read("va_degree", "The angle at an island's first ext_grid."),
        Read("p_mw", 'Its schedule for `day_ahead="net"`. One in each island may lack it.', True),
    ],
    "gen": [
        *_FLEXIBLE,
        *_OF_PLANTS,
        *_COMMITMENT,
        Read("slack", "If true, it may fix its island's angles."),
    ],
    "sgen": [*_FLEXIBLE, *_OF_PLANTS, *_COMMITMENT],
    "load": [*_FLEXIBLE, _SIGMA, _NOT_COMMITTABLE],
    "storage": [
        *_FLEXIBLE,
        Read("sigma_mw", "The standard deviation of a fixed one's forecast error.", True),
        _NOT_COMMITTABLE,
        Read("min_e_mwh max_e_mwh", "The limits of its charge, in linked periods."),
        Read("soc_percent", "Its first charge, as a share of `max_e_mwh`."),
        Read(
            "charge_efficiency discharge_efficiency", "Above 0, and at most 1, the default.", True
        ),
        Read("standing_loss", "The share of its charge that it loses in an hour.", True),
        Read("inflow_mw", "What flows into its charge, such as a river. It may spill that.", True),
        Read("discharge_cost spill_cost", "Per MWh that it gives, and that it spills.", True),
        Read(
            "last_charge",
            'How it ends a day-ahead market: "refilled" to its first charge, the default; "free"; '
            'or "cyclic", on a first charge that the market picks.',
            True,
        ),
    ],
    "shunt": [
        *_AT_A_BUS,
        Read("p_mw step vn_kv step_dependency_table id_characteristic_table", "Its fixed demand."),
    ],
    "ward": _WARD,
    "xward": _WARD,
    "motor": [
        *_AT_A_BUS,
        Read("pn_mech_mw loading_percent efficiency_percent scaling", "Its fixed demand."),
    ],
    "line": [
        *_COMMON,
        _LINE_ENDS,
        Read("x_ohm_per_km length_km", "Its reactance."),
        Read("max_i_ka df", "Its rating."),
        Read("parallel", "Its number of circuits. An outage takes one of them."),
        _LOADING,
        _AFTER_OUTAGE,
        _ANGLES,
    ],
    "trafo": [
        *_COMMON,
        Read("hv_bus lv_bus", _LINE_ENDS.meaning),
        Read("sn_mva df", "Its rating."),
        Read("parallel", "How many there are. An outage takes one of them."),
        Read(
            "vn_hv_kv vn_lv_kv vk_percent vkr_percent pfe_kw i0_percent shift_degree "
            "leakage_resistance_ratio_hv leakage_reactance_ratio_hv vk_percent_characteristic "
            "vkr_percent_characteristic",
            "Its reactance and phase shift, as pandapower works them out.",
        ),
        _TAPS,
        Read(
            "tap2_side tap2_neutral tap2_pos tap2_step_percent tap2_step_degree tap2_changer_type "
            "tap2_phase_shifter",
            "A second tap.",
        ),
        _LOADING,
        _AFTER_OUTAGE,
        _ANGLES,
    ],
    "trafo3w": [
        *_COMMON,
        Read(_by_winding("{}_bus"), "Each winding is a branch between its bus and a star point."),
        Read(_by_winding("sn_{}_mva"), "The windings' ratings."),
        Read(_by_winding("df_{}"), "A factor on each of those, for its limit alone.", True),
        Read(
            _by_winding("vn_{}_kv", "vk_{}_percent", "vkr_{}_percent")
            + " pfe_kw i0_percent loss_side shift_mv_degree shift_lv_degree tap_at_star_point "
            + _by_winding("vk_{}_percent_characteristic", "vkr_{}_percent_characteristic"),
            "Their reactances and phase shifts, as pandapower works them out.",
        ),
        _TAPS,
        _LOADING,
        _AFTER_OUTAGE,
    ],
    "impedance": [
        *_COMMON,
        _LINE_ENDS,
        Read("xft_pu", "Its reactance."),
        Read("sn_mva", "The base of that reactance, and its rating."),
        _LOADING._replace(is_ours=True),
        _AFTER_OUTAGE,
        _ANGLES,
    ],
    "switch": [
        _COMMON[0],
        Read("bus element et", "What it joins."),
        Read("closed", "Open, it cuts its branch. Closed between two buses, it makes them one."),
        Read("z_ohm", "With this, a closed switch between two buses is a branch."),
        Read("in_ka", "The rating of such a branch, which is its limit."),
    ],
    "dcline": [
        *_COMMON,
        _LINE_ENDS,
        Read("p_mw", "Its sign gives the link's one direction: above 0 is from its from-bus."),
        Read("max_p_mw", "Its limit."),
        Read(
            "min_p_mw",
            "With `max_p_mw`, a signed range. Across zero, it can have no `loss_percent`.",
            True,
        ),
        Read("loss_percent loss_mw", "Its losses."),
        Read(
            "to_per_from",
            "In place of `loss_percent`: the MW that it gives at its to-bus for each that it takes "
            "at its from-bus. That holds for a negative flow too, and it may run against another "
            "link.",
            True,
        ),
    ],
    "poly_cost": [
        _COST_OWNER,
        Read(
            "cp0_eur cp1_eur_per_mw cp2_eur_per_mw2", "The cost per hour is cp0 + cp1 p + cp2 p^2."
        ),
    ],
    "pwl_cost": [
        _COST_OWNER,
        Read("points", "Adjoining segments of [from, to, slope], with rising slopes."),
        Read("power_type", 'A row with "q" is left out.'),
        Read("cp0_eur", "A constant term.", True),
    ],
    "interface": [
        Read("branches", "Labels such as `line:9 -line:20`. A minus reverses a branch.", True),
        Read("min_p_mw max_p_mw", "The limits on the sum of their flows.", True),
        Read("in_service", "If false, it is left out.", True),
        Read("border", "In one operator's net: the name that its parts have in all nets.", True),
    ],
    "cap": [
        Read("units", "Labels such as `gen:0 0.4*gen:2`, each with any factor on its MWh.", True),
        Read("min_per_h max_per_h", "The limits on that sum, for each hour of a market.", True),
        Read("in_service", "If false, it is left out.", True),
        Read("border", "In one operator's net: the name that its parts have in all nets.", True),
    ],
}


def columns_read(table: str) -> set[str]:
    return {column for entry in READ.get(table, ()) for column in entry.columns.split()}
