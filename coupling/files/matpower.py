"""A MATPOWER case as a pandapower net with the same DC model.

Buses keep their numbers and areas, and row k of `gen` is gen k. A branch keeps its direction.
"""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import pandapowerNet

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
    number = bus[:, 0].astype(int)
    kv = np.where(bus[:, 9] > 0, bus[:, 9], 1.0)
    pp.create_buses(
        net,
        len(bus),
        kv,
        index=number,
        name=number.astype(str),
        zone=bus[:, 10].astype(int),
        in_service=bus[:, 1] != 4,
        max_vm_pu=bus[:, 11],
        min_vm_pu=bus[:, 12],
    )
    net.bus["area"] = bus[:, 6].astype(int)
    if (has := (bus[:, 2] != 0) | (bus[:, 3] != 0)).any():
        pp.create_loads(net, number[has], bus[has, 2], bus[has, 3], controllable=False)
    if (has := (bus[:, 4] != 0) | (bus[:, 5] != 0)).any():
        pp.create_shunts(net, number[has], q_mvar=-bus[has, 5], p_mw=bus[has, 4], vn_kv=kv[has])


def add_branches(net: pandapowerNet, branch: Array, base: float) -> Array:
    """Returns the label of each row."""
    start, end = branch[:, :2].astype(int).T
    from_kv, to_kv = (net.bus["vn_kv"].loc[side].to_numpy() for side in (start, end))
    r, x, charging, rating = branch[:, 2:6].T
    tap, shift = np.where(branch[:, 8] == 0, 1.0, branch[:, 8]), branch[:, 9]
    live, limited = branch[:, 10] != 0, (rating > 0) & np.isfinite(rating)
    rating, loading = np.where(limited, rating, base), np.where(limited, 100.0, 0.0)
    is_line = (tap == 1) & (shift == 0) & (from_kv == to_kv)
    if (k := is_line).any():
        ohm = from_kv[k] ** 2 / base
        pp.create_lines_from_parameters(
            net,
            start[k],
            end[k],
            length_km=1.0,
            r_ohm_per_km=r[k] * ohm,
            x_ohm_per_km=x[k] * ohm,
            c_nf_per_km=charging[k] / ohm / (2 * np.pi * net.f_hz) * 1e9,
            max_i_ka=rating[k] / (np.sqrt(3) * from_kv[k]),
            in_service=live[k],
            max_loading_percent=loading[k],
        )
    if (k := ~is_line).any():
        pp.create_transformers_from_parameters(
            net,
            start[k],
            end[k],
            sn_mva=rating[k],
            vn_hv_kv=from_kv[k] * tap[k],
            vn_lv_kv=to_kv[k],
            vkr_percent=100 * r[k] * rating[k] / base,
            vk_percent=100 * np.copysign(np.hypot(r[k], x[k]), x[k]) * rating[k] / base,
            pfe_kw=0.0,
            i0_percent=0.0,
            shift_degree=shift[k],
            in_service=live[k],
            max_loading_percent=loading[k],
        )
    if (k := ~is_line & live & (charging != 0)).any():  # as shunts, it leaves x as the file has it
        mvar = -base / 2 * np.concatenate([charging[k] / tap[k] ** 2, charging[k]])
        kv = np.concatenate([from_kv[k], to_kv[k]])
        pp.create_shunts(net, np.concatenate([start[k], end[k]]), q_mvar=mvar, vn_kv=kv)
    angles = branch[:, 11:13].copy() if branch.shape[1] >= 13 else np.zeros((len(branch), 2))
    is_none = ~angles.any(axis=1, keepdims=True) | (angles * [-1, 1] >= 360)
    angles[is_none] = np.nan
    labels = np.empty(len(branch), dtype=object)
    for table, k in (("line", is_line), ("trafo", ~is_line)):
        labels[k] = [f"{table}:{index}" for index in net[table].index]
        if not np.isnan(angles[k]).all():
            net[table][["min_angle_degree", "max_angle_degree"]] = angles[k]
        if (rate_c := branch[k, 7]).any():
            percent = np.where(rate_c > 0, 100 * rate_c / rating[k], np.nan)
            net[table]["max_loading_percent_nminus1"] = percent
    return labels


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
    at, live = gen[:, 0].astype(int), gen[:, 7] > 0
    slack = np.zeros(len(gen), dtype=bool)
    for reference in bus[bus[:, 1] == 3, 0]:
        slack[np.flatnonzero(live & (at == reference))[:1]] = True
    if not slack.any():
        slack[np.flatnonzero(live)[:1]] = True
    _, first, same_bus = np.unique(at, return_index=True, return_inverse=True)
    pp.create_gens(
        net,
        at,
        gen[:, 1],
        vm_pu=gen[first, 5][same_bus],
        max_q_mvar=gen[:, 3],
        min_q_mvar=gen[:, 4],
        max_p_mw=gen[:, 8],
        min_p_mw=gen[:, 9],
        slack=slack,
        controllable=True,
        in_service=live,
    )
    ramp = np.full(len(gen), np.nan)
    for column, minutes in ((18, 30), (17, 10), (16, 1)):  # RAMP_30, RAMP_10, RAMP_AGC: last wins
        if gen.shape[1] > column:
            ramp = np.where(gen[:, column] > 0, gen[:, column] / minutes, ramp)
    net.gen["ramp_mw_per_min"] = ramp
    _add_costs(net, "gen", np.arange(len(case["gencost"])), case["gencost"])


def _add_dclines(net: pandapowerNet, dcline: Array, cost: Array) -> None:
    for row, link in enumerate(dcline):
        low, high, fixed_loss, loss = link[[9, 10, 15, 16]]
        split = low < 0 < high and loss != 0  # a lossy two-way link is two one-way links
        for part, (least, most) in enumerate([(0, high), (low, 0)] if split else [(low, high)]):
            index = pp.create_dcline(
                net,
                int(link[0]),
                int(link[1]),
                p_mw=float(np.clip(link[3], least, most)) if split else link[3],
                loss_percent=100 * loss,
                loss_mw=0.0 if part else fixed_loss,
                vm_from_pu=link[7],
                vm_to_pu=link[8],
                max_p_mw=most,
                in_service=link[2] > 0,
            )
            net.dcline.loc[index, "min_p_mw"] = least
            if len(cost):
                _add_costs(net, "dcline", np.array([index]), cost[row : row + 1], not part)


def _add_costs(
    net: pandapowerNet, kind: str, owners: Array, cost: Array, constant: bool = True
) -> None:
    polynomial = np.zeros((len(cost), 3))
    for row, (model, _, _, count, *values) in enumerate(cost):
        if model == 2:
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
        net.pwl_cost.loc[index, "cp0_eur"] = offset if constant else offset - at_zero
    if (k := cost[:, 0] == 2).any():
        pp.create_poly_costs(
            net,
            owners[k],
            kind,
            cp0_eur=polynomial[k, 0] * constant,
            cp1_eur_per_mw=polynomial[k, 1],
            cp2_eur_per_mw2=polynomial[k, 2],
            check=False,
        )
