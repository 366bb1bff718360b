"""RTS-GMLC's layout, on a small folder of our own."""

import sys

import numpy as np
import pytest
from small_gmlc import write_folder

import coupling


@pytest.fixture
def folder(tmp_path):
    return write_folder(tmp_path / "RTS_Data")


@pytest.mark.parametrize(
    ("committed", "cost"),
    [(True, 40 * 60 + 100 * 20 + 100 * 12 + 50 * 24), (False, 200 * 16 + 90 * 24)],
)
def test_costs_at_the_peak(folder, committed, cost):
    """Of 300 MW, hydro gives 10. From zero, the CC's hull runs straight to its point at 200 MW."""
    net = coupling.load_network(folder.parent, committed=committed)
    net.sgen["in_service"], net.storage["in_service"] = net.sgen.type == "HYDRO", False
    assert float(coupling.clear_centrally(net, cv=0).cost) == pytest.approx(cost)


def test_the_net_and_its_profiles(folder):
    net, hours = coupling.load_network(folder / "SourceData"), coupling.load_profiles(folder)
    ds = coupling.clear_centrally(net, profiles=hours[:2], contingencies="all", cv=0)
    np.testing.assert_allclose(ds.demand_mw[0], [48, 32, 170 - 8, 0])
    assert list(ds.area) == [1, 2] and list(ds.tie_name) == ["AB1", "AB2", "DC1"]
    np.testing.assert_allclose(ds.emergency_limit_mw, [120, 120, 180, 250, np.inf])
    np.testing.assert_allclose(
        [ds.min_flow_mw[-1], *ds.max_energy_mwh, *ds.charge_efficiency], [-20, 30, 0.9]
    )
    assert ds.max_p_mw.sel(unit="sgen:0")[0] == 150


def test_periods_of_other_lengths(folder):
    halves, hours = (coupling.load_profiles(folder, real_time=True, minutes=k) for k in (30, 60))
    np.testing.assert_allclose(hours, halves.to_numpy().reshape(120, 2, -1).mean(axis=1))
    quarters = coupling.load_profiles(folder, minutes=15)
    np.testing.assert_array_equal(quarters, coupling.load_profiles(folder).to_numpy().repeat(4, 0))


def test_errors(folder, monkeypatch):
    monkeypatch.setitem(sys.modules, "dispatches_data", None)
    for load in (coupling.load_network, coupling.load_profiles):
        with pytest.raises(coupling.InputError, match=r'pip install "\.\[rts-gmlc\]"'):
            load("rts-gmlc")
    table = folder / "SourceData" / "branch.csv"
    table.write_text(table.read_text().replace("Cont Rating", "Rating"))
    with pytest.raises(coupling.InputError, match="Cont Rating"):
        coupling.load_network(folder)
