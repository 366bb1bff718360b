"""Files that PyPSA 1.4 has written, each with the cost that it finds."""

from pathlib import Path

import pytest
from pytest import approx

import coupling

COSTS = {
    "co2_cap.nc": 32_000,
    "grown_transformer.nc": 4000,
    "first_output.nc": 22_500,
    "pypsa_folder": 24_000,
    "pypsa.xlsx": 24_000,
}


@pytest.mark.parametrize("name", COSTS)
def test_pypsas_files(name):
    path = Path(__file__).parents[1] / "cases" / name
    net, day = coupling.load_network(path), coupling.load_profiles(path)
    assert float(coupling.couple(net, profiles=day, cv=0).total_cost) == approx(COSTS[name], 1e-5)
