"""Only a file that coupling wrote, and that nobody has changed, is replaced. None is left stale."""

import json
import shutil
from pathlib import Path

import netCDF4
import pandapower as pp
import pytest
import xarray as xr
from apart import Apart
from small_nets import pair

import coupling
from coupling.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::coupling.errors.ResultWarning")

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def ds():
    return coupling.couple(pair(10, 50), reserve="aggregate").assign_attrs(coupling_version="9")


@pytest.fixture(scope="module")
def with_calls():
    return coupling.couple(pair(10, 50), reserve="options")


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def files():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def assert_refused(write, *arguments, message="stays as it is", **keywords):
    before = files()
    with pytest.raises(coupling.InputError, match=message):
        write(*arguments, **keywords)
    assert files() == before


def edit(path, old, new):
    content = Path(path).read_bytes()
    assert old in content
    Path(path).write_bytes(content.replace(old, new, 1))


def test_save_result_keeps_a_file_that_is_not_ours(ds):
    shutil.copyfile(ROOT / "examples/three-countries.nc", "net.nc")
    ds.to_netcdf("mine.nc")
    for path in ("net.nc", "mine.nc"):
        for dataset in (ds, ds.price.to_dataset()):
            assert_refused(coupling.save_result, dataset, path)


@pytest.mark.parametrize("is_whole", [True, False])
def test_save_result_replaces_its_own_file_until_that_is_edited(ds, is_whole):
    saved = ds if is_whole else ds.price.to_dataset()
    for factor in (1, 2):
        coupling.save_result(saved.assign(price=factor * ds.price), "run.nc")
    xr.testing.assert_equal(xr.load_dataset("run.nc").price, 2 * ds.price)
    with netCDF4.Dataset("run.nc", "a") as file:
        file["price"][0] = 7.0
    assert_refused(coupling.save_result, saved, "run.nc")


def test_a_result_of_the_first_release_is_replaced_unless_it_was_added_to(ds):
    shutil.copyfile(ROOT / "tests/formats/result-1.nc", "old.nc")
    coupling.load_result("old.nc").assign(mine=1.0).to_netcdf("added.nc")
    assert_refused(coupling.save_result, ds, "added.nc")
    coupling.save_result(ds, "old.nc")
    xr.testing.assert_identical(coupling.load_result("old.nc"), ds)


@pytest.mark.parametrize("table", ["areas.csv", "calls.csv"])
def test_export_keeps_an_edited_table(ds, with_calls, table):
    coupling.export(with_calls, "tables")
    edit(f"tables/{table}", b"0", b"1")
    assert_refused(coupling.export, ds, "tables", message=f"since: {table}. Each stays")


def test_export_leaves_no_table_of_another_run(ds, with_calls):
    coupling.export(with_calls, "tables")
    Path("tables/storage.csv").write_text("my own stores")
    names = {f"{name}.csv" for name in coupling.export(ds, "tables")}
    assert {path.name for path in Path("tables").glob("*.csv")} == names | {"storage.csv"}
    assert "calls.csv" not in names


def test_export_keeps_tables_that_have_no_checksums(ds, with_calls):
    coupling.export(with_calls, "tables")
    Path("tables/.coupling.sha256").unlink()
    assert_refused(coupling.export, ds, "tables", message="areas.csv.*calls.csv")


def test_a_message_log_is_replaced_until_it_is_edited():
    for _ in range(2):
        coupling.couple(pair(10, 50), message_log="log.jsonl")
    assert all(
        "received" in json.loads(line) for line in Path("log.jsonl").read_text().splitlines()
    )
    edit("log.jsonl", b'"area": "B"', b'"area": "C"')
    assert_refused(coupling.couple, pair(10, 50), message_log="log.jsonl")


@pytest.mark.slow
def test_a_report_is_replaced_until_it_is_edited(ds):
    coupling.save_result(ds, "run.nc")
    assert [main(["report", "run.nc"]) for _ in range(2)] == [0, 0]
    edit("run.html", b"</h1>", b", for the board</h1>")
    before = files()
    assert main(["report", "run.nc"]) == 2 and files() == before


@pytest.mark.slow
def test_split_leaves_no_net_of_another_split(capsys):
    pp.to_json(net := pair(10, 50), "first.json")
    net.bus["area"] = ["North", "South"]
    pp.to_json(net, "second.json")
    assert [main(["split", "first.json", "-o", "."]) for _ in range(2)] == [0, 0]
    before = files()
    assert main(["split", "second.json", "-o", "."]) == 2 and files() == before
    assert "A.json, B.json" in capsys.readouterr().err


def test_join_checks_all_its_files_before_it_calls(tmp_path):
    market = Apart(tmp_path, coupling.split(pair(10, 50)))
    market.run({"A": {"output": "A.nc"}})
    arguments = coupling.join, market.invitations["A"], market.nets["A"]
    for other in ("message_log", "journal"):
        assert_refused(*arguments, output="A", **{other: "A"}, message="already an input or output")
    edit("A.disclosed.txt", b"BY KIND", b"BY KIND (checked)")
    assert_refused(*arguments, output="A.nc")
