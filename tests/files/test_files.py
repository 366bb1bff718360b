"""Networks by name and from files."""

import json
import pickle

import numpy as np
import pandapower as pp
import pytest
import scipy.io

import coupling
from coupling.files.tables import MAX_FILE_BYTES

PLAIN = {"cv": 0, "reserve": "deliverable"}

# Branch 2 runs from the low-voltage side, with a tap and a shift. Branch 4 is out of service, and
# so is the only unit at the reference bus.
BUS = [
    [10, 3, 0, 0, 0, 0, 1, 1, 0, 230, 7, 1.1, 0.9],
    [20, 2, 90, 0, 10, 0, 1, 1, 0, 230, 7, 1.1, 0.9],
    [30, 2, 60, 0, 0, 0, 2, 1, 0, 115, 7, 1.1, 0.9],
    [40, 2, 20, 0, 0, 0, 3, 1, 0, 115, 7, 1.1, 0.9],
    [50, 4, 99, 0, 0, 0, 3, 1, 0, 115, 7, 1.1, 0.9],
]
GEN = [
    [10, 0, 0, 9, -9, 1, 100, 0, 500, 0, *[0] * 6, 0, 0, 0, 0, 0],
    [20, 0, 0, 9, -9, 1, 100, 1, 300, 0, *[0] * 6, 2, 0, 0, 0, 0],
    [40, 0, 0, 9, -9, 1, 100, 1, 100, 10, *[0] * 6, 0, 0, 90, 0, 0],
]
BRANCH = [
    [10, 20, 0.01, 0.1, 0.02, 0, 0, 0, 0, 0, 1, -360, 360],
    [30, 10, 0.01, 0.2, 0.05, 250, 0, 0, 0.95, 4, 1, -360, 360],
    [20, 30, 0.01, 0.3, 0, 250, 0, 0, 0, 0, 1, -360, 360],
    [20, 30, 0.01, 0.1, 0, 250, 0, 0, 0, 0, 0, -360, 360],
]
GENCOST = [
    [2, 0, 0, 2, 1, 0, 0, 0, 0, 0],
    [2, 0, 0, 3, 0.01, 20, 5, 0, 0, 0],
    [1, 0, 0, 3, 10, 300, 50, 500, 100, 3000],
]
DCLINE = [[30, 40, 1, 0, 0, 0, 0, 1, 1, -40, 40, 0, 0, 0, 0, 0, 0]]
CASE = {"bus": BUS, "gen": GEN, "branch": BRANCH, "gencost": GENCOST, "dcline": DCLINE}


def m_text(case=CASE, separator="\t"):
    text = "function mpc = tiny\n% it's 100% made up\nmpc.version = '2';\nmpc.baseMVA = 100;\n"
    for name, rows in case.items():
        body = "".join(f"\t{separator.join(map(str, row))}; % a row\n" for row in rows)
        text += f"mpc.{name} = [\n{body}];\n"
    return text + "mpc.bus_name = {\n'a%b';\n'ü';\n'c'; 'it''s'; 'e'};\n"


@pytest.mark.parametrize("form", ["m", "commas", "windows", "utf-16", "mat", "flat mat"])
def test_a_matpower_case_keeps_its_meaning(tmp_path, form):
    path = tmp_path / ("tiny.mat" if "mat" in form else "tiny.m")
    if "mat" in form:
        content = {"baseMVA": 100.0, **{name: np.array(rows, float) for name, rows in CASE.items()}}
        scipy.io.savemat(path, {"mpc": content} if form == "mat" else content)
    else:
        text = m_text(separator=", ...\n" if form == "commas" else "\t")
        text = text.replace("\n", "\r\n") if form == "windows" else text
        path.write_bytes(text.encode({"windows": "cp1252", "utf-16": "utf-16"}.get(form, "utf-8")))
    net = coupling.load_network(path)
    np.testing.assert_array_equal(net.gen.ramp_mw_per_min, [np.nan, 2, 3])
    ds = coupling.clear_centrally(net, **PLAIN)
    assert list(ds.area) == [1, 2, 3]
    # The piecewise unit runs to its kink at 50 MW, and sends 30 MW backwards over the DC link.
    np.testing.assert_allclose(ds.p_mw, [130, 50])
    assert float(ds.cost) == pytest.approx(0.01 * 130**2 + 20 * 130 + 5 + 500)
    around = (30 * 0.3 / 100 + np.radians(4)) / ((0.1 + 0.2 * 0.95 + 0.3) / 100)
    flows = ds.flow_mw.to_series().to_dict()
    assert flows == pytest.approx(
        {"line:0": -around, "trafo:0": -around, "trafo:1": 30 - around, "dcline:0": -30}
    )


def test_a_lossy_two_way_link_loses_both_ways(tmp_path):
    link = [[*DCLINE[0][:-2], 1, 0.1]]
    (tmp_path / "tiny.m").write_text(m_text(CASE | {"dcline": link}))
    ds = coupling.clear_centrally(coupling.load_network(tmp_path / "tiny.m"), **PLAIN)
    assert float(ds.p_mw.sum()) == pytest.approx(180 + 1 + 0.1 * 29)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (m_text() + "mpc = scale_load(2, mpc);\n", "line 35.*'scale_load' is not known"),
        (m_text().replace("0.95", "tap"), "'tap' is not known, so mpc.branch"),
        (m_text()[: m_text().index("0.95")], "mpc.branch"),
        (m_text(CASE | {"gen": [[99, *GEN[0][1:]]]}), "mpc.gen row 1, bus: no such bus"),
        (m_text(CASE | {"gencost": [[2, 0, 0, 4, 1, 1, 1, 1]] * 3}), "degree 2"),
        (m_text(CASE | {"gencost": GENCOST[:2]}), "mpc.gencost row 3"),
        (m_text(CASE | {"A": [[1, 0]]}), "mpc.A is not modelled"),
        ("disp('hello')", "no mpc.baseMVA"),
        (m_text() + "mpc.softlims.RATE_A.cost = 9;", "mpc.softlims is not modelled"),
        (m_text() + "for k = 1:2\n mpc.bus(k, 3) = 0;\nend", "`for k = 1:2`"),
        (m_text() + "eval('mpc.baseMVA = 1')", "'eval' is not known"),
        (m_text() + "x = evalc('mpc.baseMVA = 1');", "'evalc' is not known"),
        (m_text() + "mpc.bus(1e7, 13) = 1;", "more than 5e"),
        (m_text().replace("0.95\t", ""), "row 2 differs in length"),
    ],
    ids=range(14),
)
def test_a_case_that_cant_be_read_rightly_is_refused(tmp_path, text, message):
    (tmp_path / "bad.m").write_text(text)
    with pytest.raises(coupling.InputError, match=message):
        coupling.load_network(tmp_path / "bad.m")


@pytest.mark.parametrize(("name", "save"), [("net.json", pp.to_json), ("net.xlsx", pp.to_excel)])
@pytest.mark.slow
def test_pandapowers_own_files(tmp_path, uneven, coupled, name, save):
    save(uneven, str(tmp_path / name))
    net = coupling.load_network(tmp_path / name)
    assert float(coupling.clear_centrally(net).cost) == pytest.approx(float(coupled.cost), rel=2e-6)
    assert coupling.audit(net, coupled).passed


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


@pytest.mark.parametrize("name", ["net.p", "net.json", "net.xlsx", "net.mat", "net.m"])
def test_a_pickle_is_never_opened(tmp_path, name):
    (tmp_path / name).write_bytes(pickle.dumps(Trap(tmp_path / "sprung")))
    with pytest.raises(coupling.InputError, match=name):
        coupling.load_network(tmp_path / name)
    assert not (tmp_path / "sprung").exists()


def test_a_json_file_imports_no_foreign_module(tmp_path, monkeypatch):
    (tmp_path / "lure.py").write_text(f"open({str(tmp_path / 'sprung')!r}, 'w')")
    monkeypatch.syspath_prepend(tmp_path)
    inner = json.dumps({"_module": "lure", "_class": "X", "_object": "1"})
    for text in (inner, inner.replace("_module", "\\u005fmodule"), json.dumps({"_object": inner})):
        (tmp_path / "net.json").write_text(text)
        with pytest.raises(coupling.InputError, match="lure"):
            coupling.load_network(tmp_path / "net.json")
    assert not (tmp_path / "sprung").exists()


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge.m").open("wb") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    with pytest.raises(coupling.InputError, match="256 MiB"):
        coupling.load_network(tmp_path / "huge.m")


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("rts96-unevn", "Did you mean 'rts96-uneven'"),
        ("absent.json", "not a file"),
        (3, "name or a path"),
    ],
)
def test_an_unknown_network(name, message):
    with pytest.raises(coupling.InputError, match=message):
        coupling.load_network(name)
