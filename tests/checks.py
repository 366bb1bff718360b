"""Assertions that many tests share."""

import copy
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import pandapower as pp
import pandapower.topology
import pandas as pd
import pytest

import coupling

CASES = Path(__file__).parent / "cases"
CLEARINGS = [
    pytest.param(coupling.clear_centrally, id="central"),
    pytest.param(coupling.couple, id="offers"),
    pytest.param(partial(coupling.couple, mechanism="admm"), id="admm"),
]


def case(name):
    return coupling.load_network(CASES / name)


@contextmanager
def unchanged(net):
    before = copy.deepcopy(net)
    yield
    assert set(net) == set(before)
    for name, value in before.items():
        if isinstance(value, pd.DataFrame):
            pd.testing.assert_frame_equal(net[name], value, obj=name)
        else:
            assert repr(net[name]) == repr(value), name


def assert_matches_central(ds, central, cost=2e-6, price=0.02):
    assert ds.converged
    assert float(ds.cost) == pytest.approx(float(central.cost), rel=cost)
    assert ds.mismatch_mw <= 0.01
    if price is not None:
        np.testing.assert_allclose(ds.price, central.price, atol=price)


def power_flow_at(net, p_mw, flow_mw):
    """A copy of the net after pandapower's DC power flow on our dispatch."""
    net = copy.deepcopy(net)
    for label, mw in p_mw.to_series().items():
        table, index = label.split(":")
        if table != "ext_grid":
            sign = -1 if table in ("load", "storage") else 1
            net[table].loc[int(index), ["p_mw", "scaling"]] = sign * mw, 1.0
    for index in net.dcline.index[net.dcline.in_service]:
        way = 1e-12 * np.sign(net.dcline.p_mw[index])  # an idle link keeps its direction
        net.dcline.loc[index, "p_mw"] = float(flow_mw.sel(branch=f"dcline:{index}")) + way
    pp.rundcpp(net, switch_rx_ratio=0.5)
    return net


def assert_flows_are_pandapowers(net, p_mw, flow_mw, atol=1e-6):
    solved = power_flow_at(net, p_mw, flow_mw)
    ours = flow_mw.to_series()
    theirs = {}
    for table, column in [
        ("line", "from"),
        ("impedance", "from"),
        ("trafo", "hv"),
        ("switch", "from"),
    ]:
        theirs |= solved[f"res_{table}"][f"p_{column}_mw"].add_prefix(f"{table}:").to_dict()
    for winding, sign in [("hv", 1), ("mv", -1), ("lv", -1)]:
        mw = sign * solved.res_trafo3w[f"p_{winding}_mw"]
        theirs |= {f"trafo3w:{index}:{winding}": value for index, value in mw.items()}
    theirs = pd.Series(theirs)
    assert set(ours.index) - set(theirs.index) <= {f"dcline:{k}" for k in net.dcline.index}
    theirs = theirs[theirs.index.isin(ours.index) | ~theirs.index.str.startswith("switch")]
    np.testing.assert_allclose(
        ours.reindex(theirs.index).fillna(0), theirs.fillna(0), atol=atol, rtol=0
    )
    return solved


def count_outcomes(check):
    """Check as many seeds as the command line says. Print the odd ones, and then the counts."""
    with ProcessPoolExecutor() as pool:
        outcomes = pool.map(partial(_outcome, check), range(int(sys.argv[1])))
        for outcome, count in Counter(each for said in outcomes for each in said).most_common():
            print(f"{count:6} {outcome}")


def _outcome(check, seed):
    try:
        said = check(seed)
    except (AssertionError, pytest.fail.Exception, coupling.CouplingError) as error:
        said = [f"WRONG ({type(error).__name__})"]
    if said[-1] not in ("certified", "infeasible day-ahead", "infeasible intraday"):
        print(seed, said[-1], flush=True)
    return said


def loadings_after_outages(solved):
    """(outage, branch): flows over ratings by pandapower, with one circuit out at a time.

    An outage that leaves a load or a unit without supply is left out.
    """
    net, found = copy.deepcopy(solved), {}
    used = [bus for table in (net.load, net.gen, net.sgen, net.ext_grid) for bus in table.bus]
    for table in ("line", "trafo", "trafo3w"):
        for index in net[table].index[net[table].in_service]:
            circuits = net[table].get("parallel", {}).get(index, 1)
            column, kept = ("parallel", circuits) if circuits > 1 else ("in_service", True)
            net[table].loc[index, column] = circuits - 1 if circuits > 1 else False
            graph = pp.topology.create_nxgraph(net, include_dclines=False)
            if set(used) <= set(pp.topology.connected_component(graph, used[0])):
                pp.rundcpp(net)
                found[f"{table}:{index}"] = _loadings(net)
            net[table].loc[index, column] = kept
    return pd.DataFrame(found).T.fillna(0)


def _loadings(net):
    line, trafo, kv = net.line, net.trafo, net.bus.vn_kv[net.line.from_bus].to_numpy()
    parts = [
        (net.res_line.p_from_mw / (line.max_i_ka * line.parallel * 3**0.5 * kv)).add_prefix(
            "line:"
        ),
        (net.res_trafo.p_hv_mw / (trafo.sn_mva * trafo.parallel)).add_prefix("trafo:"),
    ]
    for side in ("hv", "mv", "lv"):
        own = net.res_trafo3w[f"p_{side}_mw"] / net.trafo3w[f"sn_{side}_mva"]
        parts.append(own.add_prefix("trafo3w:").add_suffix(f":{side}"))
    return pd.concat([own for own in parts if len(own)]).abs()
