"""The command."""

import subprocess
import sys

import pandapower as pp
import pandas as pd
import pytest
from checks import CASES
from grids import two_bus

import coupling
from coupling.benchmark.central import CentralModel
from coupling.cli import main
from coupling.grid import read
from coupling.model.redispatch import Redispatch


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pp.to_json(two_bus(200, 0, 150), "two.json")


@pytest.mark.parametrize(
    ("flags", "printed"),
    [
        ([], ("160,375.53", "1,016.5", "OPTIONS")),
        (["--reserve=aggregate"], ("177,997.00", "5,475.0", "53.49", "area A is less reliable")),
    ],
)
def test_the_main_job(tmp_path, flags, printed):
    (tmp_path / "networks.py").write_text("raise SystemExit('a file of the user was imported')")
    command = [sys.executable, "-m", "coupling", "run", "rts96-uneven", "-o", "run.nc", *flags]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    for expected in (*printed, "audit passed"):
        assert expected in " ".join(done.stdout.split())
    ds = coupling.load_result("run.nc")
    assert {"gain", "regret", "shortfall_probability", "central_cost"} <= set(ds)
    assert all({"units", "long_name"} <= set(v.attrs) for v in ds.variables.values())


@pytest.mark.slow
def test_flags_reach_the_market(tmp_path, capsys):
    (tmp_path / "areas.csv").write_text("Bus;Area\n0;West\n1;Ost\n")
    flags = (
        "--areas areas.csv --risk Ost=0.1 --window-min 30 --mechanism paper --beta 0.03 "
        "--capacity-rule flow"
    )
    assert main(["run", "two.json", "-o", "run.nc", "--progress", *flags.split()]) == 0
    ds = coupling.load_result("run.nc")
    assert ds.area_risk.to_series().to_dict() == {"Ost": 0.1, "West": 0.05}
    assert [
        ds.attrs[name] for name in ("window_min", "mechanism_beta", "mechanism_capacity_rule")
    ] == [30, 0.03, "flow"]
    assert "round" in capsys.readouterr().err


@pytest.mark.parametrize(
    "flags",
    [
        "--areas 2",
        "--areas area --mechanism central",
        "--uncertainty distribution-free --mechanism admm",
    ],
)
@pytest.mark.slow
def test_other_ways_to_run(flags, capsys):
    assert main(["run", "two.json", "--samples", "10", *flags.split()]) == 0
    assert "audit passed" in " ".join(capsys.readouterr().out.split())


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        ("run nowhere -o new.nc", 2, "neither a known network"),
        ("run two.json --risk 2 -o new.nc", 2, "risk must be"),
        ("run two.json --beta 0.1 -o new.nc", 2, "--beta is no option"),
        ("run two.json --areas absent.csv -o new.nc", 2, "absent.csv is not a file"),
        ("run two.json -o absent/run.nc", 2, "doesn't exist"),
        ("run two.json -o two.json", 2, "already an input"),
        ("run rts96 --cv 0.5 --reserve aggregate -o new.nc", 3, "area A by"),
        ("series two.json --profiles old.nc -o new.nc", 2, "can't be read as a PyPSA network"),
        ("run rts96 -o old.nc", 2, "no NetCDF result that coupling wrote"),
        ("run rts96 -o two.json", 2, "no .json file"),
        ("run rts96 -o grid.xlsx", 2, "`coupling export` makes tables"),
        ("run rts96 --message-log two.json", 2, "no message log that coupling wrote"),
        ("report old.nc -o two.json", 2, "no .json file"),
        ("run two.json --samples 1000000000", 2, "the limit is 10,000,000"),
        ("run two.json --scheduler tls://127.0.0.1:1", 1, "set distributed.comm.tls"),
        ("report old.nc", 2, "not a readable NetCDF"),
        ("report old.nc -o old.nc", 2, "already an input"),
    ],
)
def test_a_failure_has_its_code_and_loses_nothing(tmp_path, capsys, arguments, code, message):
    (tmp_path / "old.nc").write_text("precious")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert main(arguments.split()) == code
    assert message in capsys.readouterr().err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize("mechanism", ["offers", "admm", "paper"])
@pytest.mark.slow
def test_not_converged_still_writes_its_file(capsys, mechanism):
    assert (
        main(
            [
                "run",
                "rts96-uneven",
                "--mechanism",
                mechanism,
                "--reserve=aggregate",
                "--max-rounds",
                "2",
                "--samples",
                "10",
                "-o",
                "run.nc",
            ]
        )
        == 4
    )
    said = capsys.readouterr()
    assert said.err.count("warning:") == 1
    assert "NOT CONVERGED" in said.out
    assert main(["report", "run.nc"]) == 0


def test_networks_are_listed(capsys):
    assert main(["networks"]) == 0
    assert {"rts96-uneven", "case118,"} <= set(capsys.readouterr().out.split())


@pytest.mark.parametrize("mechanism", ["offers", "central"])
def test_a_run_reads_the_net_and_solves_the_benchmark_once(monkeypatch, capsys, mechanism):
    calls = []

    def counted(name, function):
        return lambda *given: calls.append(name) or function(*given)

    monkeypatch.setattr(read, "read_branches", counted("read", read.read_branches))
    monkeypatch.setattr(CentralModel, "intraday", counted("solve", CentralModel.intraday))
    flags = ["--mechanism", mechanism, "--reserve", "aggregate", "--samples", "10"]
    assert main(["run", "rts96-uneven", *flags]) == 0
    assert calls == ["read", "solve"]
    assert "The audit passed" in " ".join(capsys.readouterr().out.split())


def test_ctrl_c_in_the_stress_test_keeps_the_market(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Redispatch, "unserved_mw", interrupt)
    assert main(["run", "two.json", "--reserve", "aggregate", "-o", "run.nc"]) == 130
    ds = coupling.load_result("run.nc")
    assert (bool(ds.passed), "shortfall_probability" in ds) == (True, False)


def test_an_export_as_downloaded_goes_to_a_workbook(capsys):
    flags = ["--profiles", f"{CASES}/header_with_zone.csv", "--column", "actual total load=load"]
    for _ in range(2):  # each output may replace its own kind
        assert main(["series", f"{CASES}/two_areas.m", *flags, "--cv", "0", "-o", "day.nc"]) == 0
        assert main(["export", "day.nc"]) == 0
    said = " ".join(capsys.readouterr().out.split())
    assert "from 2026-06-14 00:00 to 2026-06-14 01:00 (Europe/Brussels)" in said
    assert pd.read_excel("day.xlsx", "summary")["cost [$/h]"].tolist() == pytest.approx(
        [3500, 3000]
    )
