"""The docs' examples and the studies run, and the docs match the code."""

import ast
import inspect
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from listings import reference_pages
from runner import with_free_port, with_fresh_output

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


def words_and_numbers(text):
    """A number may differ in its last digits from machine to machine, and a column's width too."""
    parts = re.split(r"(-?\d[\d,]*\.?\d*(?:e-?\d+)?)", text)
    return " ".join(parts[::2]).split(), [float(part.replace(",", "")) for part in parts[1::2]]


@pytest.mark.parametrize(
    "page",
    [
        p
        for p in PAGES
        if re.search("```python|^coupling ", p.read_text(), re.M) and p.name != "commands.md"
    ],
    ids=lambda p: p.name,
)
@pytest.mark.slow
def test_examples_run_and_print_what_the_page_shows(page):
    text = page.read_text()
    shown, printed = (
        words_and_numbers("".join(re.findall(r"```output\n(.*?)```", version, re.DOTALL)))
        for version in (text, with_fresh_output(text))
    )
    assert printed[0] == shown[0] and printed[1] == pytest.approx(shown[1], rel=1e-3, abs=0.06)
    assert shown[0], "Each page with an example shows what it prints."
    for picture in re.findall(r'savefig\("(.*?)"', text):
        assert plt.imread(picture).std() > 0 and f"(images/{picture})" in text


@pytest.mark.slow
def test_the_readmes_first_command_leads_with_the_answer_and_has_no_warning(capsys):
    readme = (ROOT / "README.md").read_text()
    assert main(shlex.split(re.search(r"\.venv/bin/coupling (run .*)", readme)[1])) == 0
    printed = capsys.readouterr()
    assert "warning" not in (printed.out + printed.err).lower()
    assert printed.out.startswith("Intraday trade saves") and printed.out.splitlines()[0] in readme


def test_the_reference_is_what_the_source_says():
    for name, text in reference_pages().items():
        assert (ROOT / "docs" / name).read_text() == text, "Run docs/site/build.py --refresh."


def test_the_first_page_leads_to_every_other():
    linked = re.findall(r"^\| \[.*?\]\((.*?)\)", (ROOT / "docs/index.md").read_text(), re.MULTILINE)
    assert sorted([*linked, "index.md"]) == [page.name for page in PAGES[1:]]


@pytest.mark.slow
def test_the_three_terminals():
    text = with_free_port((ROOT / "docs/operators.md").read_text())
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
                assert anchor in [
                    re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings
                ], (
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


def test_every_argument_of_a_public_name_is_explained():
    for name in coupling.__all__:
        public = getattr(coupling, name)
        if not ((isinstance(public, type) and issubclass(public, Exception)) or name == "Market"):
            for argument in set(inspect.signature(public).parameters) - {"net", "ds", "ax"}:
                assert re.search(rf"\b{argument}\b", inspect.getdoc(public)), (name, argument)


def test_only_grid_and_files_import_pandapower():
    for path in (ROOT / "coupling").rglob("*.py"):
        imports = [
            n
            for n in ast.parse(path.read_text()).body
            if isinstance(n, ast.Import | ast.ImportFrom)
        ]
        assert path.relative_to(ROOT).parts[1] in ("grid", "files") or not any(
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
