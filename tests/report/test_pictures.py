"""Plots and the report show the result's own numbers, and users' text as typed."""

import base64
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from grids import two_bus

import coupling
from coupling.cli import main
from coupling.report.page import report_page

NAMES = ["<b>Nord & Süd</b>", "_$x^{$ =1+1"]


@pytest.fixture
def ax():
    figure, ax = plt.subplots()
    yield ax
    figure.canvas.draw()
    plt.close(figure)


def test_rounds(ax, coupled, central):
    assert coupling.plot_rounds(coupled, ax, show="tie_flow_mw", central=central) is ax
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), coupled.round_tie_flow_mw[:, 0, 0])
    assert ax.lines[-1].get_ydata()[0] == central.tie_flow_mw[-1]
    with pytest.raises(coupling.InputError, match="no capacity_price by round"):
        coupling.plot_rounds(coupled, ax, show="capacity_price")


def test_prices(ax, coupled):
    assert coupling.plot_prices(coupled, ax) is ax
    drawn = np.concatenate([dots.get_offsets()[:, 1] for dots in ax.collections[2::3]])
    np.testing.assert_array_equal(drawn, coupled.price)


def test_gains(ax, uneven, coupled):
    money = coupling.settle(uneven, coupled)
    assert coupling.plot_gains(money, ax) is ax
    np.testing.assert_array_equal([bar.get_height() for bar in ax.patches], money.gain)


@pytest.mark.parametrize("has_geodata", [True, False])
def test_grid(ax, coupled, has_geodata):
    if not has_geodata:
        coupled["bus_x"] = coupled.bus_x * np.nan
    assert coupling.plot_grid(coupled, ax) is ax
    assert "150 MW\n53.5 \\$/MWh" in [text.get_text() for text in ax.texts]
    points = np.concatenate([dots.get_offsets() for dots in ax.collections[2:]])
    assert len(np.unique(points, axis=0)) == 73


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text, self.addresses = set(), [], []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text.append(data)


@pytest.mark.parametrize("kind", ["run", "series"])
def test_the_report_is_self_contained_and_shows_names_as_typed(tmp_path, kind):
    net = two_bus(200, 0, 150)
    net.bus["area"], net.name = NAMES, "<script>alert(1)</script>"
    if kind == "run":
        ds = coupling.couple(net)
        ds = ds.merge(coupling.settle(net, ds), compat="override")
    else:
        ds = coupling.run_series(net, pd.DataFrame({"load": [1.0, 9.0, 0.8]}))
    coupling.save_result(ds, tmp_path / "result.nc")
    assert main(["report", str(tmp_path / "result.nc")]) == 0
    html = (tmp_path / "result.html").read_text("utf-8")
    page = Page(html)
    assert re.findall("<h2>(.*)</h2>", html) == [
        "Outcome",
        "Gains",
        "Ties",
        "Prices",
        "Reliability",
        "Convergence",
    ]
    assert not {"b", "script"} & page.tags
    assert set(NAMES) <= set(page.text)
    assert all(address.startswith("data:") for address in page.addresses)
    gains = ElementTree.fromstring(base64.b64decode(page.addresses[1].partition(",")[2]))
    assert set(NAMES) <= set(gains.itertext())


def test_reports_of_bare_and_empty_results():
    net = two_bus(200)
    assert "There are no ties" in report_page(coupling.clear_centrally(net, areas=1))
    assert "0 of 1 market " in report_page(coupling.run_series(net, pd.DataFrame({"load": [9.0]})))
