"""The docs' examples and the studies run, and the docs match the code."""

import ast
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from apart import free_url

import coupling
from coupling.cli import main
from coupling.results.schema import PAIRS, SCHEMA

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text()], ids=lambda p: p.name
)
@pytest.mark.slow
def test_examples_run(page):
    names = {}
    text = page.read_text().replace("https://127.0.0.1:8701", free_url())
    for language, code in re.findall(r"```(python|sh)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(code, names)
        for line in re.findall("^coupling (.*)", code, re.MULTILINE):
            assert main(shlex.split(line)) == 0
    assert "net" in names


@pytest.mark.slow
def test_the_three_terminals():
    text = (ROOT / "docs/operators.md").read_text().replace("https://127.0.0.1:8700", free_url())
    before, together, after = (
        [shlex.split(line) for line in re.findall(r"^\$ coupling (.*)", block, re.MULTILINE)]
        for block in re.findall(r"```console\n(.*?)```", text, re.DOTALL)
    )
    assert [main(words) for words in before] == [0, 0]
    terminals = [subprocess.Popen([sys.executable, "-m", "coupling", *words]) for words in together]
    assert [terminal.wait(300) for terminal in terminals] == [0, 0, 0]
    assert main(after[0]) == 0 and coupling.load_result("all.nc").converged


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), (page.name, target)
            if anchor:
                headings = re.findall("^#+ (.*)", path.read_text().lower(), re.MULTILINE)
                assert anchor in [heading.replace(" ", "-") for heading in headings], (
                    page.name,
                    anchor,
                )


def test_the_modules_and_names_that_the_pages_point_to_exist():
    for page in PAGES:
        for name, path in re.findall(r"(?:`(\w+)` in )?`(\w+/\w+\.py)`", page.read_text()):
            paths = [found for found in (ROOT / path, ROOT / "coupling" / path) if found.exists()]
            assert paths, (page.name, path)
            assert not name or re.search(rf"(def|class) {name}\b", paths[0].read_text()), name


def test_the_dataset_page_is_the_schema():
    rows = re.findall(
        r"^\| `(\w+)` \|.* \| (.*) \|$", (ROOT / "docs/dataset.md").read_text(), re.MULTILINE
    )
    assert dict(rows) == {name: entry.long_name for name, entry in (SCHEMA | PAIRS).items()}


def test_every_public_name_exists_and_is_documented():
    text = "".join(page.read_text() for page in PAGES)
    for name in coupling.__all__:
        assert getattr(coupling, name).__doc__
        assert re.search(rf"\b{name}\b", text), name


def test_only_grid_and_files_import_pandapower():
    for path in (ROOT / "coupling").rglob("*.py"):
        imports = [
            n
            for n in ast.parse(path.read_text()).body
            if isinstance(n, ast.Import | ast.ImportFrom)
        ]
        assert path.parent.name in ("grid", "files") or not any(
            "pandapower" in ast.unparse(n).split()[1] for n in imports
        ), path


def study(monkeypatch, name, *arguments):
    monkeypatch.setattr(sys, "argv", [name, *arguments])
    script = runpy.run_path(str(ROOT / "studies" / f"{name}.py"), run_name="__main__")
    return script, Path("output")


def test_the_readmes_picture(monkeypatch):
    _, out = study(monkeypatch, "overview")
    assert plt.imread(out / "overview.png").std() > 0


@pytest.mark.slow
def test_the_papers_study(monkeypatch):
    _, out = study(monkeypatch, "paper_rts96", "--max-rounds", "10")
    assert len(list(out.glob("*.png"))) == 4
    assert coupling.load_result(out / "paper_rts96-uneven_45min_adjustment.nc").rounds == 10


@pytest.mark.slow
def test_the_value_of_flexibility(monkeypatch):
    _, out = study(monkeypatch, "value_of_flexibility", "--coarse")
    ds = coupling.load_result(out / "value_of_flexibility.nc")
    base = ds.sel(window_min=60, risk=0.05, bc_capacity_mw=150)
    np.testing.assert_allclose(base.cost, [177997.00, 181297.28], rtol=1e-6)
    assert (out / "value_of_flexibility.png").exists()


@pytest.mark.slow
def test_the_lightest_weekend_is_infeasible_just_where_load_is_below_least_output(monkeypatch):
    run = coupling.run_series
    monkeypatch.setattr(coupling, "run_series", lambda net, week, **k: run(net, week[-48:], **k))
    script, out = study(monkeypatch, "rts96_year")
    ds, year = coupling.load_result(out / "rts96_week38.nc"), script["load_profile"]()["load"]
    assert (len(year), year.max(), round(8550 * year.min())) == (8736, 1, 2897)
    too_light = ds.demand_mw.sum("bus") < 3108
    assert too_light.any()
    np.testing.assert_array_equal(ds.status, np.where(too_light, "infeasible", "ok"))
