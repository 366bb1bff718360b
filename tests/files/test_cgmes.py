"""CGMES models, written here object by object. Power costs 10 in the north and 50 in the south."""

from collections import defaultdict

import pandapower as pp
import pytest
from checks import CASES
from pytest import approx

import coupling

pytestmark = pytest.mark.filterwarnings("ignore:::pandapower", "error::coupling.CouplingWarning")

NAMESPACES = {2: "http://iec.ch/TC57/2013/CIM-schema-cim16#", 3: "http://iec.ch/TC57/CIM100#"}
PROFILES = {
    "eq": ("EquipmentCore/3/1", "CoreEquipment-EU/3.0"),
    "ssh": ("SteadyStateHypothesis/1/1", "SteadyStateHypothesis-EU/3.0"),
    "tp": ("Topology/4/1", "Topology-EU/3.0"),
    "eq_bd": ("EquipmentBoundary/3/1", "EquipmentBoundary-EU/3.0"),
}
ROOTS = "http://entsoe.eu/CIM/", "http://iec.ch/TC57/ns/CIM/"


def amperes(mw):
    return 1000 * mw / (3**0.5 * 400)


class Model:
    """Its nodes have 400 kV. The loads are 100 MW in the north and 200 MW in the south."""

    def __init__(self, folder, version, nodes=("north", "south")):
        self.folder, self.version, self.texts = folder, version, defaultdict(str)
        self.add("BaseVoltage", "kv", nominalVoltage=400)
        for kind in ("patl", "patlt", "tatl"):
            field = "limitType" if version == 2 else "kind"
            self.add("OperationalLimitType", kind, **{field: f"{NAMESPACES[version]}Kind.{kind}"})
        for node in nodes:
            self.add("GeographicalRegion", f"{node}_land")
            self.add("SubGeographicalRegion", f"{node}_part", Region=f"{node}_land")
            self.add("Substation", f"{node}_site", Region=f"{node}_part")
            self.add("VoltageLevel", f"{node}_level", Substation=f"{node}_site", BaseVoltage="kv")
            self.add("ConnectivityNode", node, ConnectivityNodeContainer=f"{node}_level")
            load = {"p": 100 if node == "north" else 200, "q": 0}
            self.element("EnergyConsumer", f"{node}_load", [node], load)
            self.plant(f"{node}_plant", node, 600)

    def add(self, kind, name, profile="eq", /, **fields):
        text = "" if profile == "ssh" else f"<cim:Object.name>{name}</cim:Object.name>"
        for field, value in fields.items():
            if field[0].isupper() or "#" in str(value):
                target = value if "#" in value else f"#_{value}"
                text += f'<cim:Object.{field} rdf:resource="{target}"/>'
            else:
                text += f"<cim:Object.{field}>{value}</cim:Object.{field}>"
        key = f'rdf:about="#_{name}"' if profile == "ssh" else f'rdf:ID="_{name}"'
        self.texts[profile] += f"<cim:{kind} {key}>{text}</cim:{kind}>\n"

    def element(self, kind, name, nodes, state=None, **fields):
        self.add(kind, name, **fields)
        if state:
            self.add(kind, name, "ssh", **state)
        for k, node in enumerate(nodes, 1):
            ends = {"ConductingEquipment": name, "ConnectivityNode": node}
            self.add("Terminal", f"{name}{k}", sequenceNumber=k, **ends)
            self.add("Terminal", f"{name}{k}", "ssh", connected="true")

    def plant(self, name, node, most, least=0, p=-50, kind="GeneratingUnit", machines=1):
        """It controls no voltage."""
        self.add(kind, f"{name}_unit", minOperatingP=least, maxOperatingP=most)
        for k in range(machines):
            state, unit = {"p": p, "q": 0, "controlEnabled": "false"}, f"{name}_unit"
            self.element("SynchronousMachine", name + "+" * k, [node], state, GeneratingUnit=unit)

    def branch(self, name, kind="ACLineSegment", x=10, nodes=("north", "south")):
        self.element(kind, name, nodes, r=0, x=x, bch=0, BaseVoltage="kv")

    def transformer(self, nodes, **rating):
        self.element("PowerTransformer", "trafo", nodes)
        for k in range(1, len(nodes) + 1):
            fields = {"PowerTransformer": "trafo", "Terminal": f"trafo{k}", "endNumber": k}
            numbers = {"ratedU": 400, "r": 0, "x": 10, "b": 0, "g": 0} | rating
            self.add("PowerTransformerEnd", f"winding{k}", **fields, **numbers)

    def dc_link(self, **converter):
        """It sends 30 MW from the south."""
        self.add("DCLineSegment", "link")
        for k, (node, p) in enumerate([("south", 30), ("north", -30)], 1):
            self.element("VsConverter", f"{node}_vsc", [node], {"p": p}, ratedUdc=500, **converter)
            self.add("DCNode", f"dc{k}")
            for kind, owner in (("DCTerminal", "link"), ("ACDCConverterDCTerminal", f"{node}_vsc")):
                ends = {"DCConductingEquipment": owner, "DCNode": f"dc{k}"}
                self.add(kind, f"{owner}_dc{k}", sequenceNumber=k, **ends)

    def limit(self, place, value, of="CurrentLimit", kind="patl", at="Terminal"):
        name = f"{place}_{of}_{kind}"
        self.add("OperationalLimitSet", f"{name}_set", **{at: place})
        fields = {"value" if self.version == 2 else "normalValue": value}
        self.add(of, name, OperationalLimitSet=f"{name}_set", OperationalLimitType=kind, **fields)
        return name

    def net(self):
        self.folder.mkdir(exist_ok=True)
        for profile, text in self.texts.items():
            uri = ROOTS[self.version - 2] + PROFILES[profile][self.version - 2]
            (self.folder / f"{profile}.xml").write_text(
                '<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#" '
                'xmlns:md="http://iec.ch/TC57/61970-552/ModelDescription/1#" '
                f'xmlns:cim="{NAMESPACES[self.version]}"><md:FullModel rdf:about="urn:{profile}">'
                f"<md:Model.profile>{uri}</md:Model.profile></md:FullModel>{text}</rdf:RDF>"
            )
        return priced(coupling.load_network(self.folder))

    def cleared(self):
        return coupling.clear_centrally(self.net(), cv=0)

    def trade_mw(self):
        return (11_000 - float(self.cleared().cost)) / 40


def priced(net):
    for table in ("gen", "sgen"):
        for unit, name in net[table]["name"].items():
            pp.create_poly_cost(net, unit, table, 10 if name.startswith(("north", "D")) else 50)
    return net


@pytest.fixture
def model(tmp_path):
    return Model(tmp_path, 2)


@pytest.fixture
def model_3(tmp_path):
    return Model(tmp_path, 3)


def test_version_3_from_another_program():
    ds = coupling.clear_centrally(priced(coupling.load_network(CASES / "cgmes_3.zip")), cv=0)
    assert (list(ds.area), float(ds.cost)) == (["DE", "FR"], approx(3000))
    assert ds.limit_mw.values == approx(3**0.5 * 380)


def test_plants_and_a_series_compensator_with_no_limit(model):
    model.branch("tie", "SeriesCompensator")
    assert model.trade_mw() == approx(200)


@pytest.mark.parametrize("version", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_each_branch_has_its_reactance_and_its_tightest_permanent_limit(tmp_path, version):
    model = Model(tmp_path, version)
    model.branch("line", x=-40)
    model.limit("line1", amperes(900)), model.limit("line2", amperes(800))
    model.limit("line2", amperes(700), kind="patlt"), model.limit("line2", 9999, kind="tatl")
    model.branch("series", "SeriesCompensator")
    model.limit("series2", 600, "ActivePowerLimit")
    model.branch("equivalent", "EquivalentBranch")
    model.limit("equivalent", 500, "ApparentPowerLimit", at="Equipment")
    model.transformer(["north", "south"], ratedS=1000)
    model.limit("trafo1", amperes(450)), model.limit("trafo2", amperes(400))
    ds = model.cleared()
    by_name = ds.swap_dims(branch="branch_name").sel(
        branch_name=["line", "series", "equivalent", "trafo"]
    )
    assert by_name.limit_mw.values == approx([800, 600, 500, 400])
    assert by_name.flow_mw.values == approx([200 * share / 9 for share in (-1, 4, 4, 2)])


@pytest.mark.parametrize(("rating", "mw"), [({"ratedS": 70}, 70), ({}, 200)])
@pytest.mark.slow
def test_a_transformer_with_no_limit_has_its_rating(model, rating, mw):
    model.transformer(["north", "south"], **rating)
    assert model.trade_mw() == approx(mw)


@pytest.mark.slow
def test_each_winding_has_its_own_limit(model):
    model.add("ConnectivityNode", "third", ConnectivityNodeContainer="north_level")
    model.transformer(["north", "south", "third"], ratedS=1000)
    model.limit("trafo2", amperes(60)), model.limit("trafo3", amperes(10))
    ds = model.cleared()
    assert ds.limit_mw.values == approx([1000, 60, 10])
    assert float(ds.cost) == approx(11_000 - 40 * 60)


@pytest.mark.parametrize(
    ("converter", "limit", "mw"),
    [
        ({}, None, 30),
        ({"baseS": 120}, None, 120),
        ({"baseS": 120, "maxP": 90}, None, 90),
        ({"baseS": 120}, ("north_vsc1", 80, "ActivePowerLimit"), 80),
        ({}, ("link_dc2", 140), 70),
    ],
)
@pytest.mark.slow
def test_a_dc_link_runs_both_ways_within_its_limit(model_3, converter, limit, mw):
    model_3.dc_link(**converter)
    if limit:
        model_3.limit(*limit)
    assert model_3.trade_mw() == approx(mw)


@pytest.mark.slow
def test_version_3_has_limits_and_outages_in_its_state(model_3):
    model_3.branch("line"), model_3.branch("off"), model_3.transformer(["north", "south"])
    model_3.add("CurrentLimit", model_3.limit("line1", 9999), "ssh", value=amperes(50))
    model_3.plant("north_off", "south", 500)
    for name in ("off", "trafo"):
        model_3.add("Equipment", name, "ssh", inService="false")
    model_3.add("GeneratingUnit", "north_off_unit", "ssh", inService="false")
    assert model_3.trade_mw() == approx(50)


@pytest.mark.slow
def test_kinds_of_plants(model_3):
    model_3.branch("line")
    model_3.plant("wind", "south", 300, p=-20, kind="WindGeneratingUnit")
    model_3.plant("twins", "south", 80, least=10, machines=2)
    model_3.plant("idle", "south", 100, least=40, p=0)
    model_3.element("SynchronousMachine", "condenser", ["south"], {"p": 0, "q": 9})
    model_3.element("AsynchronousMachine", "pump", ["south"], {"p": 7}, ratedMechanicalPower=9)
    model_3.element("PowerElectronicsConnection", "sun", ["south"], {"p": -15, "q": 0})
    found = coupling.check(net := model_3.net())
    units = found.units.set_index("name")[["min_p_mw", "max_p_mw", "committable"]]
    assert units.drop(["north_plant", "south_plant"]).T.to_dict("list") == {
        "wind": [0, 20, False],
        "twins": [5, 40, False],
        "twins+": [5, 40, False],
        "idle": [40, 100, True],
    }
    assert found.areas.demand_mw.tolist() == approx([100, 200 + 7 - 15])
    net.poly_cost = net.poly_cost[:0]
    assert len(coupling.check(net).missing["cost"]) == 5  # all but the wind


@pytest.mark.slow
def test_a_border_on_a_breaker(model):
    model.element("Breaker", "tie", ["north", "south"], {"open": "false"}, ratedCurrent=amperes(60))
    assert float(coupling.couple(model.net(), cv=0).cost) == approx(11_000 - 40 * 60)


@pytest.mark.slow
def test_separate_models_of_version_3_meet_at_their_boundary(tmp_path):
    nets = {}
    for node, mw in (("north", 90), ("south", 70)):
        model = Model(tmp_path / node, 3, [node])
        for border in ("border", "elsewhere"):
            model.add("ConnectivityNode", border, "eq_bd")
        model.branch(f"{node}_half", nodes=(node, "border"))
        model.limit(f"{node}_half1", amperes(mw))
        nets[node] = model.net()
    assert float(coupling.couple(nets, cv=0).cost) == approx(11_000 - 40 * 70)


@pytest.mark.slow
def test_what_the_converter_would_drop_is_refused(model):
    model.branch("line"), model.branch("stub", "SeriesCompensator", nodes=["north"])
    model.element("VsConverter", "lonely", ["south"], {"p": 40})
    with pytest.raises(coupling.InputError, match="VsConverter lonely, SeriesCompensator stub"):
        model.net()
