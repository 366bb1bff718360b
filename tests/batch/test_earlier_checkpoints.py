"""A checkpoint of release 0.1 is never lost, and gives none of that release's wrong results."""

import shutil
from pathlib import Path

import pytest
import xarray as xr
from formats import runs

import coupling

FORMATS = Path(__file__).parents[1] / "formats"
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
    assert (assert_resumes(folder, getattr(runs, folder.name), kept).status == "ok").all()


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
    with pytest.raises(coupling.InputError, match=remedy):
        run(checkpoint=folder)
    assert files(folder, "*.*") == before
    assert_resumes(folder, run, kept, **settings)


@pytest.mark.parametrize("name", ["burnt", "spilt"])
@pytest.mark.slow
def test_checkpoints_of_format_3_resume_as_they_are(tmp_path, name):
    folder = shutil.copytree(FORMATS / "checkpoint-3" / name, tmp_path / name)
    assert_resumes(folder, getattr(runs, name), [True, True])
