"""Areas in helper processes."""

import os
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from days import table, two_areas

import coupling
from coupling.operator.area_model import AreaModel
from coupling.transport import helpers, local


@pytest.fixture
def with_a_helper(monkeypatch):
    """Any run uses one, also on a machine with a single core."""

    def use():
        monkeypatch.setattr(helpers, "spare_cores", lambda: 1)
        monkeypatch.setattr(local, "_WORTH_MESSAGES", 0)
        monkeypatch.setattr(local, "_WORTH_WAITING", 0)

    return use


def the_helper():
    return helpers._helpers[os.getpid()][0]


def test_the_result_is_the_same_to_the_last_bit(with_a_helper, monkeypatch, uneven):
    day, probed, probe = table({"load": [0.7, 0.8]}), set(), AreaModel.probe

    def noting(self, *arguments):
        probed.add(self.grid.area_operator[0])
        return probe(self, *arguments)

    monkeypatch.setattr(helpers, "spare_cores", lambda: 0)
    alone = coupling.couple(uneven, profiles=day, start="flat")
    with_a_helper()
    monkeypatch.setattr(AreaModel, "probe", noting)
    xr.testing.assert_identical(coupling.couple(uneven, profiles=day, start="flat"), alone)
    assert len(probed) == 1  # the other two areas were elsewhere


@pytest.mark.parametrize(
    ("work", "spare_cores", "helper_count"),
    [([9, 9, 9], 0, 0), ([9, 9, 9], 1, 2), ([20, 9, 9], 1, 1), ([9] * 4, 1, 1), ([9] * 8, 15, 3)],
)
def test_a_further_helper_is_used_only_if_it_evens_the_work_out(work, spare_cores, helper_count):
    assert local._helpers_wanted(np.array(work, float), spare_cores)[0] == helper_count


def test_an_infeasible_area_is_named_from_a_helper(with_a_helper):
    with_a_helper()
    nets = coupling.split(two_areas(loads=(100, 1e5)))
    with pytest.raises(coupling.InfeasibleError, match="B"):
        coupling.couple(nets, cv=0)


@pytest.mark.slow
def test_a_lost_helper_is_reported_and_replaced(with_a_helper, uneven, central):
    with_a_helper()
    with pytest.raises(coupling.WorkerError, match="helper process was lost"):
        coupling.couple(uneven, progress=lambda *_: the_helper().end())
    assert float(coupling.couple(uneven).cost) == pytest.approx(float(central.cost), rel=1e-6)


def test_an_interrupt_ends_the_helpers_work(with_a_helper, monkeypatch, uneven):
    def interrupted(*_):
        raise KeyboardInterrupt

    with_a_helper()
    monkeypatch.setattr(AreaModel, "probe", interrupted)
    with pytest.raises(KeyboardInterrupt):
        coupling.couple(uneven)
    assert the_helper().is_spent


@pytest.mark.parametrize(("number", "cause"), [(9, "memory runs out"), (15, "signal 15")])
@pytest.mark.slow
def test_only_a_kill_is_put_down_to_memory(with_a_helper, uneven, number, cause):
    with_a_helper()

    def kill(round_, _):
        if round_ == 1:
            os.kill(the_helper()._process.pid, number)

    with pytest.raises(coupling.WorkerError, match=cause) as error:
        coupling.couple(uneven, progress=kill)
    assert ("memory" in str(error.value)) == (number == 9)


SCRIPT = """
import os, sys
from coupling.cli import main
from coupling.transport import helpers

if __name__ == "__main__":
    if sys.argv[1:]:
        sys.exit(main(sys.argv[1:]))
    helpers.helpers_for("run", 1, waits=True)[0].answer()
    assert "PYTHONSAFEPATH" not in os.environ
"""


@pytest.mark.parametrize("words", ["", "run case9 --areas 2 --samples 10 --workers 1"])
@pytest.mark.slow
def test_no_process_imports_from_the_working_folder(tmp_path, words):
    (tmp_path / "script.py").write_text(SCRIPT)
    (work := tmp_path / "work").mkdir()
    for name in ("random", "signal", "threading"):
        (work / f"{name}.py").write_text("open('imported', 'w')")
    command = [sys.executable, tmp_path / "script.py", *words.split()]
    done = subprocess.run(command, cwd=work, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0 and not (work / "imported").exists(), done.stderr
