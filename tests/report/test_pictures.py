"""Plots and the report show the result's own numbers, and users' text as typed."""

import base64
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from grids import add_gen, add_lines, buses, two_bus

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
def test_grid(ax, coupled_aggregate, has_geodata):
    if not has_geodata:
        coupled_aggregate["bus_x"] = coupled_aggregate.bus_x * np.nan
    assert coupling.plot_grid(coupled_aggregate, ax) is ax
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
@pytest.mark.slow
def test_the_report_is_self_contained_and_shows_names_as_typed(tmp_path, kind):
    net = two_bus(200, 0, 150)
    net.bus["area"], net.name = NAMES, "<script>alert(1)</script>"
    net.gen["name"], net.bus["name"] = ["<i>Coal</i>", None], [None, "B & B"]
    net.gen["fuel_price"] = 3.0  # for a warning
    net.line["max_loading_percent"] = 0.0
    if kind == "run":
        ds = coupling.couple(net, reserve="aggregate")
        ds = ds.merge(coupling.settle(net, ds), compat="override")
    else:
        ds = coupling.run_series(net, pd.DataFrame({"load": [1.0, 9.0, 0.8]}), reserve="aggregate")
    coupling.save_result(ds, tmp_path / "result.nc")
    assert main(["report", str(tmp_path / "result.nc")]) == 0
    html = (tmp_path / "result.html").read_text("utf-8")
    page = Page(html)
    titles = "Warnings Outcome Gains Ties Prices Dispatch Reliability Convergence"
    assert re.findall("<h2>(.*)</h2>", html) == titles.split()
    assert {"<i>Coal</i>", "B & B"} <= set(page.text)
    assert not {"b", "i", "script"} & page.tags
    assert set(NAMES) <= set(page.text)
    assert all(address.startswith("data:") for address in page.addresses)
    gains = ElementTree.fromstring(base64.b64decode(page.addresses[1].partition(",")[2]))
    assert set(NAMES) <= set(gains.itertext())


def test_reports_of_bare_and_empty_results():
    net = two_bus(200)
    assert "There are no ties" in report_page(coupling.clear_centrally(net, areas=1))
    assert "0 of 1 market " in report_page(coupling.run_series(net, pd.DataFrame({"load": [9.0]})))


@pytest.fixture(scope="module")
def backwards():
    """Hours of 1, 1/4 and 1/4, in all of which the tie is full from its to-bus."""
    net = two_bus(50)
    net.line[["from_bus", "to_bus"]] = 1, 0
    times = pd.to_datetime(["2026-06-01 00:00", "2026-06-01 01:00", "2026-06-01 01:15"])
    rows = pd.DataFrame({"load": [1.0, 0.9, 0.8], "duration_h": [1, 0.25, 0.25]}, times)
    return coupling.run_series(net, rows, timezone="Asia/Tokyo", mechanism="central")


def test_congestion_points_the_way_that_is_full(ax, backwards):
    coupling.plot_congestion(backwards, ax)
    assert [label.get_text()[:5] for label in ax.get_yticklabels()] == ["A \u2192 B"]
    assert [bar.get_width() for bar in ax.patches] == [1.5]


def test_charts_over_time_are_in_the_users_zone(ax, backwards):
    coupling.plot_over_time(backwards, ax).figure.canvas.draw()
    assert ax.get_xlabel() == "time from 2026-06-01, Asia/Tokyo"
    assert ax.get_xticklabels()[-1].get_text() == "01:30"
    np.testing.assert_allclose(ax.lines[0].get_ydata()[::2], backwards.price[:, 0])
    assert "from 2026-06-01 00:00 to 2026-06-01 01:15 (Asia/Tokyo)" in report_page(backwards)


def test_many_areas_have_labels_and_colours_unlike_their_neighbours(ax, uneven):
    ds = coupling.clear_centrally(uneven, areas=20, cv=0)
    coupling.plot_grid(ds, ax)
    labels = {
        text.get_text(): text.get_bbox_patch().get_ec() for text in ax.texts if text.get_text()
    }
    assert set(labels) == {str(area) for area in range(1, 21)}
    ends = zip(ds.tie_from_area.values, ds.tie_to_area.values, strict=True)
    assert all(labels[str(one)] != labels[str(other)] for one, other in ends)


def test_a_small_grid_gets_more_digits():
    net = two_bus(0.005)
    net.load["p_mw"] = 0.002, 0.013
    assert "0.005000" in Page(report_page(coupling.clear_centrally(net))).text


def test_parallel_ties_share_an_arrow_with_their_net_flow():
    net = buses("A", "B")
    add_lines(net, [0, 1, 0], [1, 0, 1], [10.0, 20.0, 40.0])
    add_gen(net, 0, 10.0)
    pp.create_load(net, 1, 70.0)
    ax = coupling.plot_grid(coupling.couple(net, cv=0))
    assert [text.get_text() for text in ax.texts if "MW" in text.get_text()] == ["70 MW on 3 ties"]
