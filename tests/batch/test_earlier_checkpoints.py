"""A checkpoint of release 0.1 is never lost, and gives none of that release's wrong results."""

import re
import shutil
from functools import partial
from pathlib import Path

import pytest
import xarray as xr
from formats import runs
from small_nets import hours, pair

import coupling

FORMATS = Path(__file__).parents[1] / "formats"
AGGREGATE = re.escape('pass reserve="aggregate" (--reserve aggregate)')
pytestmark = pytest.mark.filterwarnings("ignore:.*was run again")


def files(folder, pattern="batch-*.nc"):
    return [path.read_bytes() for path in sorted(folder.glob(pattern))]


def assert_resumes(folder, run, kept, **settings):
    before, whole = files(folder), run(**settings)
    for _ in range(2):
        xr.testing.assert_allclose(run(checkpoint=folder, **settings), whole, rtol=1e-6, atol=1e-3)
        assert [old == new for old, new in zip(before, files(folder), strict=True)] == kept
    return whole


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "kept"),
    [
        ("checkpoint-1-linked/cycled", [False, False]),
        ("checkpoint-2/cycled", [False, False]),
        ("checkpoint-2/burnt", [True, False]),
        ("checkpoint-2/spilt", [False, False]),
        ("checkpoint-2/interrupted", [True, False]),
    ],
)
def test_only_wrong_or_failed_batches_are_run_again(tmp_path, name, kept):
    folder = shutil.copytree(FORMATS / name, tmp_path / name)
    assert (
        assert_resumes(folder, runs.with_earlier_reserve(folder.name), kept).status == "ok"
    ).all()


@pytest.mark.parametrize(
    ("name", "remedy", "settings", "kept"),
    [
        ("unlinked", "horizon=1", {"horizon": 1}, [True]),
        ("overdrawn", "horizon=1", {"horizon": 1}, [False]),
        ("unrated", "max_loading_percent to 0", {"percent": 0}, [True]),
    ],
)
@pytest.mark.slow
def test_a_refusal_names_the_settings_with_which_it_resumes(tmp_path, name, remedy, settings, kept):
    folder = shutil.copytree(FORMATS / "checkpoint-2" / name, tmp_path / name)
    before, run = files(folder, "*.*"), getattr(runs, name)
    with pytest.raises(coupling.InputError, match=f"{AGGREGATE}; and .*{remedy}"):
        run(checkpoint=folder)
    assert files(folder, "*.*") == before
    assert_resumes(folder, run, kept, reserve="aggregate", **settings)


@pytest.mark.parametrize("name", ["burnt", "spilt"])
@pytest.mark.slow
def test_checkpoints_of_format_3_resume_as_they_are(tmp_path, name):
    folder = shutil.copytree(FORMATS / "checkpoint-3" / name, tmp_path / name)
    assert_resumes(folder, runs.with_earlier_reserve(name), [True, True])


def assert_refused_for_its_reserve(folder, run):
    before = files(folder, "*.*")
    with pytest.raises(coupling.InputError, match=f"To resume it, {AGGREGATE}. To start afresh"):
        run(checkpoint=folder)
    assert files(folder, "*.*") == before


@pytest.mark.parametrize(
    "name",
    [
        "checkpoint-1-linked/sound",
        "checkpoint-1-linked/compared",
        "checkpoint-2/sound",
        "checkpoint-2/compared",
        "checkpoint-3/burnt",
    ],
)
def test_one_that_was_made_with_the_earlier_reserve_is_refused_unharmed(tmp_path, name):
    folder = shutil.copytree(FORMATS / name, tmp_path / name)
    assert_refused_for_its_reserve(folder, getattr(runs, folder.name))


@pytest.mark.parametrize(
    "run",
    [
        partial(coupling.run_series, profiles=hours(100), mechanism="central"),
        partial(coupling.sweep, cv=[0.01, 0.02], mechanism="central"),
        partial(coupling.compare, designs=[coupling.Variant("central", cv=0.01)]),
    ],
)
def test_the_reserve_is_named_only_where_it_makes_the_checkpoint_resume(tmp_path, run):
    run = partial(run, pair(10, 50))
    run(checkpoint=tmp_path, reserve="aggregate")
    assert_refused_for_its_reserve(tmp_path, run)
    with pytest.raises(coupling.InputError, match=r"differs in .*settings.*Delete it"):
        run(checkpoint=tmp_path, risk=0.1)
    before = files(tmp_path)
    run(checkpoint=tmp_path, reserve="aggregate")
    assert files(tmp_path) == before


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "is_kept"),
    [
        ("called", True),
        ("called_in_outage", False),
        ("called_on_store", False),
        ("called_on_links", False),
        ("called_by_variant", False),
    ],
)
def test_a_batch_whose_calls_could_break_a_rule_is_run_again(tmp_path, name, is_kept):
    folder = shutil.copytree(FORMATS / "checkpoint-2" / name, tmp_path / name)
    (before,), run = files(folder), getattr(runs, name)
    xr.testing.assert_allclose(run(checkpoint=folder).cost, run().cost)
    assert (files(folder) == [before]) == is_kept


@pytest.mark.slow
@pytest.mark.parametrize("missing", [0, 1])
def test_an_earlier_batch_with_options_joins_a_new_one(tmp_path, missing):
    """Only the new one was stored with `call_outage_dual`."""
    folder = shutil.copytree(FORMATS / "checkpoint-2/called_twice", tmp_path / "run")
    kept = files(folder)[1 - missing]
    (folder / f"batch-00000{missing}.nc").unlink()
    resumed, whole = runs.called_twice(checkpoint=folder), runs.called_twice()
    assert files(folder)[1 - missing] == kept and set(resumed.variables) == set(whole.variables)
    xr.testing.assert_identical(abs(resumed.call_outage_dual), abs(whole.call_outage_dual))
    names = ["cost", "p_mw", "price", "gain"]
    xr.testing.assert_allclose(resumed[names], whole[names], atol=1e-3)
