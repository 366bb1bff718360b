"""What the command, the report and the tables say of options and real time."""

import pandapower as pp
import pytest
from days import table
from pytest import approx
from rooms import Z, congested

import coupling
from coupling.cli import main
from coupling.report.page import report_page

pytestmark = pytest.mark.filterwarnings("ignore::coupling.CouplingWarning")


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pp.to_json(congested(), "net.json")
    table({"load": [1, 1], "load@B sigma MW": [40 / Z] * 2}).to_csv("day.csv", index_label="time")
    table({"load@B MW": [140, 140, 100, 100]}, "30min").to_csv("actual.csv", index_label="time")


TABLES = ["net.json", "--profiles", "day.csv", "--actual", "actual.csv"]


@pytest.mark.slow
def test_a_run_says_who_holds_room_and_what_was_called(capsys):
    assert main(["run", *TABLES, "--reserve", "options", "--fee", "1", "-o", "run.nc"]) == 0
    printed, ds = capsys.readouterr().out, coupling.load_result("run.nc")
    for heading in ("Options", "Calls", "Options on the ties", "Real time"):
        assert heading.upper() in printed and heading in report_page(ds)
    assert ds.called_export_mw[0].values == approx([25, -25], abs=0.01)
    tables = coupling.export(ds, "run.xlsx")
    assert len(tables["calls"]) == 2 * 6 * 2
    assert tables["calls on ties"]["call_tie_flow_mw [MW]"].max() == approx(25, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("command", ["series", "compare"])
def test_the_other_commands_balance_too(command):
    flags = ["--reserve", "options", "--balancing", "domestic", "-o", "out.nc"]
    assert main([command, *TABLES, *flags]) == 0
    ds = coupling.load_result("out.nc")
    assert float(ds.realised_cost.max()) >= 255_000
    assert report_page(ds) and coupling.export(ds)


def test_check_shows_a_profile_of_errors(capsys):
    assert main(["check", *TABLES]) == 0
    assert "forecast error" in capsys.readouterr().out.split("PROFILES")[1]
