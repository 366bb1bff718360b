"""A MATPOWER case as a pandapower net with the same DC model.

Buses keep their numbers and areas, and row k of `gen` is gen k. A branch keeps its direction.
Columns go by MATPOWER's names, which pandapower's `idx_*` modules share.
"""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import pandapowerNet
from pandapower.pypower import idx_brch, idx_bus, idx_cost, idx_gen

from coupling.files.matpower_case import cost_points, read_case
from coupling.labelled import Array


@np.errstate(all="ignore")  # what overflows is refused by name when the net is checked
def read_matpower(path: Path, encoding: str | None) -> pandapowerNet:
    case = read_case(path, encoding)
    base = float(case["baseMVA"].flat[0])
    net = pp.create_empty_network(name=path.stem, sn_mva=base)
    _add_buses(net, case["bus"])
    labels = add_branches(net, case["branch"], base)
    _add_interfaces(net, labels, case["if.map"], case["if.lims"])
    _add_gens(net, case)
    _add_dclines(net, case["dcline"], case["dclinecost"])
    for table in ("bus", "gen"):
        if f"{table}_name" in case:
            net[table]["name"] = case[f"{table}_name"]
    for table in ("line", "trafo") if "branch_name" in case else ():
        net[table]["name"] = case["branch_name"][[label.startswith(table) for label in labels]]
    return net


def _add_buses(net: pandapowerNet, bus: Array) -> None:
    number = bus[:, idx_bus.BUS_I].astype(int)
    kv = np.where(bus[:, idx_bus.BASE_KV] > 0, bus[:, idx_bus.BASE_KV], 1.0)
    pp.create_buses(
        net,
        len(bus),
        kv,
        index=number,
        name=number.astype(str),
        zone=bus[:, idx_bus.ZONE].astype(int),
        in_service=bus[:, idx_bus.BUS_TYPE] != idx_bus.NONE,
        max_vm_pu=bus[:, idx_bus.VMAX],
        min_vm_pu=bus[:, idx_bus.VMIN],
    )
    net.bus["area"] = bus[:, idx_bus.BUS_AREA].astype(int)
    p_mw, q_mvar = bus[:, idx_bus.PD], bus[:, idx_bus.QD]
    if (rows := (p_mw != 0) | (q_mvar != 0)).any():
        pp.create_loads(net, number[rows], p_mw[rows], q_mvar[rows], controllable=False)
    p_mw, q_mvar = bus[:, idx_bus.GS], -bus[:, idx_bus.BS]
    if (rows := (p_mw != 0) | (q_mvar != 0)).any():
        pp.create_shunts(net, number[rows], q_mvar=q_mvar[rows], p_mw=p_mw[rows], vn_kv=kv[rows])


def add_branches(net: pandapowerNet, branch: Array, base_mva: float) -> Array:
    """Add MATPOWER's branch rows as lines and transformers, and return the label of each."""
    start, end = branch[:, :2].astype(int).T
    from_kv, to_kv = (net.bus["vn_kv"].loc[side].to_numpy() for side in (start, end))
    r, x, charging, rating = branch[
        :, [idx_brch.BR_R, idx_brch.BR_X, idx_brch.BR_B, idx_brch.RATE_A]
    ].T
    tap, shift = branch[:, idx_brch.TAP], branch[:, idx_brch.SHIFT]
    tap = np.where(tap == 0, 1.0, tap)
    in_service, is_limited = branch[:, idx_brch.BR_STATUS] != 0, (rating > 0) & np.isfinite(rating)
    rating, loading = np.where(is_limited, rating, base_mva), np.where(is_limited, 100.0, 0.0)
    is_line = (tap == 1) & (shift == 0) & (from_kv == to_kv)
    if (rows := is_line).any():
        base_ohm = from_kv[rows] ** 2 / base_mva
        pp.create_lines_from_parameters(
            net,
            start[rows],
            end[rows],
            length_km=1.0,
            r_ohm_per_km=r[rows] * base_ohm,
            x_ohm_per_km=x[rows] * base_ohm,
            c_nf_per_km=charging[rows] / base_ohm / (2 * np.pi * net.f_hz) * 1e9,
            max_i_ka=rating[rows] / (np.sqrt(3) * from_kv[rows]),
            in_service=in_service[rows],
            max_loading_percent=loading[rows],
        )
    if (rows := ~is_line).any():
        pp.create_transformers_from_parameters(
            net,
            start[rows],
            end[rows],
            sn_mva=rating[rows],
            vn_hv_kv=from_kv[rows] * tap[rows],
            vn_lv_kv=to_kv[rows],
            vkr_percent=100 * r[rows] * rating[rows] / base_mva,
            vk_percent=100
            * np.copysign(np.hypot(r[rows], x[rows]), x[rows])
            * rating[rows]
            / base_mva,
            pfe_kw=0.0,
            i0_percent=0.0,
            shift_degree=shift[rows],
            in_service=in_service[rows],
            max_loading_percent=loading[rows],
        )
    # A transformer's charging becomes two shunts, which leaves its x as the file has it.
    if (rows := ~is_line & in_service & (charging != 0)).any():
        mvar = -base_mva / 2 * np.concatenate([charging[rows] / tap[rows] ** 2, charging[rows]])
        kv = np.concatenate([from_kv[rows], to_kv[rows]])
        pp.create_shunts(net, np.concatenate([start[rows], end[rows]]), q_mvar=mvar, vn_kv=kv)
    angles = _angle_limits(branch)
    labels = np.empty(len(branch), dtype=object)
    for table, rows in (("line", is_line), ("trafo", ~is_line)):
        labels[rows] = [f"{table}:{index}" for index in net[table].index]
        if not np.isnan(angles[rows]).all():
            net[table][["min_angle_degree", "max_angle_degree"]] = angles[rows]
        if (rate_c := branch[rows, idx_brch.RATE_C]).any():
            percent = np.where(rate_c > 0, 100 * rate_c / rating[rows], np.nan)
            net[table]["max_loading_percent_nminus1"] = percent
    return labels


def _angle_limits(branch: Array) -> Array:
    """(branch, 2): ANGMIN and ANGMAX in degrees. Two zeros, or a full turn, are no limit: NaN."""
    if branch.shape[1] <= idx_brch.ANGMAX:
        return np.full((len(branch), 2), np.nan)
    angles = branch[:, [idx_brch.ANGMIN, idx_brch.ANGMAX]]
    is_unlimited = ~angles.any(axis=1, keepdims=True) | (angles * [-1, 1] >= 360)
    return np.where(is_unlimited, np.nan, angles)


def _add_interfaces(net: pandapowerNet, labels: Array, members: Array, limits: Array) -> None:
    def branches(number: float) -> str:
        rows = members[members[:, 0] == number, 1].astype(int)
        return " ".join("-" * bool(row < 0) + labels[abs(row) - 1] for row in rows)

    if len(limits):
        number, low, high = limits[:, :3].T
        columns = {"branches": list(map(branches, number)), "min_p_mw": low, "max_p_mw": high}
        net["interface"] = pd.DataFrame(columns | {"in_service": True}, number.astype(int))


def _add_gens(net: pandapowerNet, case: dict[str, Array]) -> None:
    gen, bus = case["gen"], case["bus"]
    if not len(gen):
        return
    gen_bus, in_service = gen[:, idx_gen.GEN_BUS].astype(int), gen[:, idx_gen.GEN_STATUS] > 0
    slack = np.zeros(len(gen), dtype=bool)
    for reference in bus[bus[:, idx_bus.BUS_TYPE] == idx_bus.REF, idx_bus.BUS_I]:
        slack[np.flatnonzero(in_service & (gen_bus == reference))[:1]] = True
    if not slack.any():
        slack[np.flatnonzero(in_service)[:1]] = True
    _, first, same_bus = np.unique(gen_bus, return_index=True, return_inverse=True)
    pp.create_gens(
        net,
        gen_bus,
        gen[:, idx_gen.PG],
        vm_pu=gen[first, idx_gen.VG][same_bus],
        max_q_mvar=gen[:, idx_gen.QMAX],
        min_q_mvar=gen[:, idx_gen.QMIN],
        max_p_mw=gen[:, idx_gen.PMAX],
        min_p_mw=gen[:, idx_gen.PMIN],
        slack=slack,
        controllable=True,
        in_service=in_service,
    )
    ramp = np.full(len(gen), np.nan)
    minutes_by_column = {idx_gen.RAMP_30: 30, idx_gen.RAMP_10: 10, idx_gen.RAMP_AGC: 1}
    for column, minutes in minutes_by_column.items():  # the last one that is given wins
        if gen.shape[1] > column:
            ramp = np.where(gen[:, column] > 0, gen[:, column] / minutes, ramp)
    net.gen["ramp_mw_per_min"] = ramp
    _add_costs(net, "gen", np.arange(len(case["gencost"])), case["gencost"])
    for name, column in (
        ("start_up_cost", idx_cost.STARTUP),
        ("shut_down_cost", idx_cost.SHUTDOWN),
    ):
        if (costs := case["gencost"][:, column : column + 1].ravel()).any():
            net.gen[name] = costs


def _add_dclines(net: pandapowerNet, dcline: Array, cost: Array) -> None:
    for row, link in enumerate(dcline):
        from_bus, to_bus, status, flow_mw = link[:4]
        from_pu, to_pu, low, high, fixed_loss, loss = link[[7, 8, 9, 10, 15, 16]]
        is_split = low < 0 < high and loss != 0  # a lossy two-way link is two one-way links
        for part, (min_mw, max_mw) in enumerate(
            [(0, high), (low, 0)] if is_split else [(low, high)]
        ):
            index = pp.create_dcline(
                net,
                int(from_bus),
                int(to_bus),
                p_mw=float(np.clip(flow_mw, min_mw, max_mw)) if is_split else flow_mw,
                loss_percent=100 * loss,
                loss_mw=0.0 if part else fixed_loss,
                vm_from_pu=from_pu,
                vm_to_pu=to_pu,
                max_p_mw=max_mw,
                in_service=status > 0,
            )
            net.dcline.loc[index, "min_p_mw"] = min_mw
            if len(cost):
                _add_costs(net, "dcline", np.array([index]), cost[row : row + 1], not part)


def _add_costs(
    net: pandapowerNet, kind: str, owners: Array, cost: Array, with_constant: bool = True
) -> None:
    polynomial = np.zeros((len(cost), 3))
    for row, (model, _, _, count, *values) in enumerate(cost):
        if model == idx_cost.POLYNOMIAL:
            terms = values[: int(count)][::-1][:3]
            polynomial[row, : len(terms)] = terms
            continue
        mw, money = cost_points(values[: 2 * int(count)])
        if len(mw) == 1:  # a unit with one output has one cost
            mw, money = np.append(mw, mw + 1), np.tile(money, 2)
        slope = np.diff(money) / np.diff(mw)
        points = np.column_stack([mw[:-1], mw[1:], slope]).tolist()
        index = pp.create_pwl_cost(net, owners[row], kind, points, check=False)
        at_zero = np.max(money[:-1] - slope * mw[:-1])
        offset = money[0] - slope[0] * mw[0]
        net.pwl_cost.loc[index, "cp0_eur"] = offset if with_constant else offset - at_zero
    if (rows := cost[:, idx_cost.MODEL] == idx_cost.POLYNOMIAL).any():
        pp.create_poly_costs(
            net,
            owners[rows],
            kind,
            cp0_eur=polynomial[rows, 0] * with_constant,
            cp1_eur_per_mw=polynomial[rows, 1],
            cp2_eur_per_mw2=polynomial[rows, 2],
            check=False,
        )
