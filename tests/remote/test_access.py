"""Who may speak for an area, what the server refuses, and what each side gets to see."""

import datetime
import json
import shutil
import socket
import ssl
import stat
import time
from contextlib import closing
from dataclasses import replace

import httpx
import msgpack
import numpy as np
import pandas as pd
import pytest
from apart import Apart, free_url
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from market.test_separate_nets import awkward_border, pair
from pytest import approx

import coupling
from coupling.https.invitations import address_of
from coupling.https.journal import Journal
from coupling.operator.operator import Operator
from coupling.protocol import disclosure, encoding
from coupling.protocol.encoding import decode, decode_request, encode
from coupling.protocol.polling import Notice, Poll
from coupling.protocol.rounds import Opening, Probe
from coupling.remote import coordinating, participant

pytestmark = pytest.mark.filterwarnings("ignore::coupling.errors.ResultWarning")

NO_RESERVE, COST = {"cv": 0.0}, 180 * 10 + 120 * 50


@pytest.fixture
def market(tmp_path):
    return Apart(tmp_path, pair())


def field(market, area, name):
    return json.loads(market.invitations[area].read_text())[name]


def edited(market, name, **changes):
    """A copy of an invitation with other fields."""
    path = market.folder.parent / "edited.invite"
    path.write_text(json.dumps(json.loads(market.invitations[name].read_text()) | changes))
    return path


def post(market, content, secret, **headers):
    """One call to our own server, once that is up."""
    trust = ssl.create_default_context(cadata=field(market, "A", "certificate"))
    headers |= {"authorization": f"Bearer {secret}"} if secret else {}
    for _ in range(200):
        try:
            with httpx.Client(verify=trust, trust_env=False) as client:
                return client.post(f"{market.url}/call", content=content, headers=headers)
        except httpx.ConnectError:
            time.sleep(0.05)
    raise AssertionError("The server did not start.")


def finishes(market, coordinator):
    operators = [market.join(area, **NO_RESERVE) for area in "AB"]
    return all(o.result().converged for o in operators) and coordinator.result().cost == approx(
        COST
    )


def test_only_an_areas_own_invitation_speaks_for_it(market):
    lines = []
    coordinator = market.coordinate(progress=lines.append)
    for changes, message in (
        ({"secret": "guessed"}, "401.*unknown or revoked"),
        ({"secret": ""}, "401.*missing"),
        ({"area": "B"}, "403.*for area A alone"),
    ):
        with pytest.raises(coupling.InputError, match=message):
            market.join("A", invitation=edited(market, "A", **changes)).result()
    for_b = encode(Poll("B", "", "seal", 0, 0, b""))
    for secret, status in ((None, 401), (field(market, "A", "secret"), 403)):
        response = post(market, for_b, secret)
        assert response.status_code == status and b"Greet" not in response.content
    assert b"Greet" in post(market, for_b, field(market, "B", "secret")).content
    assert finishes(market, coordinator)
    assert any(line.startswith("Refused a call of area A") for line in lines)


@pytest.mark.slow
def test_a_revoked_invitation_is_refused_and_a_new_one_works(market):
    old = edited(market, "A")
    waiting = []
    coordinator, first = (
        market.coordinate(),
        market.join("A", invitation=old, progress=waiting.append),
    )
    while "joining: waiting for area B" not in waiting:
        assert not first.done()
        time.sleep(0.05)
    assert coupling.invite(["A"], market.folder, revoke=True) == {}
    assert "401" in str(first.exception()) and not market.invitations["A"].exists()
    coupling.invite(["A", "D"], market.folder)
    late = market.join("A", invitation=market.folder / "D.invite")
    assert "invited after this market began" in str(late.exception())
    operators = market.join("A", journal=f"{old}.journal"), market.join("B")
    assert all(operator.result().converged for operator in (*operators, coordinator))


def test_a_server_with_another_certificate_gets_nothing(market, tmp_path):
    lines, other = [], Apart(tmp_path / "other", pair(), url=market.url)
    impostor = other.coordinate(progress=lines.append)
    with pytest.raises(coupling.InputError, match="doesn't have the invitation's certificate"):
        market.join("A").result()
    assert finishes(other, impostor)
    assert not any("Refused" in line for line in lines)  # no call, and so no secret, has reached it


def signed_by_an_authority(folder):
    """The files of a certificate, with its issuer's after it, and of its key."""
    keys, now = [ec.generate_private_key(ec.SECP256R1()) for _ in range(2)], datetime.datetime.now()
    names = [x509.Name.from_rfc4514_string(f"CN={name}") for name in ("market", "authority")]
    day, pem = datetime.timedelta(days=1), serialization.Encoding.PEM
    chain = [
        x509.CertificateBuilder(
            names[1], names[k], keys[k].public_key(), 1 + k, now - day, now + day
        )
        .add_extension(x509.BasicConstraints(ca=k == 1, path_length=None), critical=True)
        .sign(keys[1], hashes.SHA256())
        for k in range(2)
    ]
    (folder / "chain.pem").write_bytes(b"".join(part.public_bytes(pem) for part in chain))
    plain = serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    for name, key in zip(("key.pem", "wrong.pem"), keys, strict=True):
        (folder / name).write_bytes(key.private_bytes(pem, *plain))
    return {"certificate": folder / "chain.pem", "key": folder / "key.pem"}


@pytest.mark.slow
def test_a_certificate_of_ones_own(tmp_path):
    files = signed_by_an_authority(tmp_path)
    with pytest.raises(coupling.InputError, match="no certificate with its key"):
        Apart(tmp_path, pair(), **files | {"key": tmp_path / "wrong.pem"})
    assert not (tmp_path / "market").exists()
    market = Apart(tmp_path, pair(), **files)
    assert finishes(market, market.coordinate())


def test_secrets_stay_in_private_files_and_out_of_all_else(market, tmp_path, caplog):
    caplog.set_level("DEBUG")
    lines, secret = [], field(market, "A", "secret")
    of_a = {"output": tmp_path / "A.nc", "message_log": tmp_path / "A.jsonl"}
    market.run({"A": of_a}, {"progress": lines.append}, progress=lines.append)
    for path in (market.folder, *market.folder.iterdir()):
        assert path.suffix == ".txt" or not stat.S_IMODE(path.stat().st_mode) & 0o077, path
    holders = [p.name for p in tmp_path.rglob("*.*") if secret.encode() in p.read_bytes()]
    assert holders == ["A.invite"] and secret not in caplog.text + "".join(lines)
    assert lines[0].startswith("Listening on 127.0.0.1") or "doesn't answer" in lines[0]


def test_invitations_are_never_replaced_by_accident(market, tmp_path):
    before = {path: path.read_bytes() for path in market.folder.iterdir()}
    for areas, keywords, message in (
        (["A", "C"], {}, "Area A has an invitation"),
        (["a"], {}, "letter case"),
        (["C"], {"url": free_url()}, "has its address"),
        (["C"], {"url": "http://127.0.0.1:8700"}, "no address for a market"),
        (["C"], {"revoke": True}, "Area C has no invitation"),
        (["C"], {"certificate": "c.pem"}, "needs its key"),
        ("AB", {}, "as a list"),
    ):
        with pytest.raises(coupling.InputError, match=message):
            coupling.invite(areas, market.folder, **keywords)
    assert before == {path: path.read_bytes() for path in market.folder.iterdir()}
    assert coupling.invite(["../x"], market.folder)["../x"].parent == market.folder
    for path, message in (
        (tmp_path / "none", "can't be read"),
        (market.folder / "key.pem", "is no invitation"),
        (shutil.move(edited(market, "A", format=2), tmp_path / "later"), "Upgrade"),
        (edited(market, "A", certificate="-"), "certificate is damaged"),
    ):
        with pytest.raises(coupling.InputError, match=message):
            coupling.join(path, market.nets["A"])


def test_bad_messages_are_refused_and_the_market_goes_on(market):
    coordinator, secret = market.coordinate(), field(market, "A", "secret")
    first = Poll("A", "", "seal", 0, 0, b"")
    market_id = decode(post(market, encode(first), secret).content, Notice).market_id
    wrong_reply = replace(first, market_id=market_id, replies_to=1, reply=msgpack.packb([1]))
    for content, message in (
        (b"\xc1", "not msgpack"),
        (msgpack.packb({"version": 999}), "version 999"),
        (encode(wrong_reply), "must be a map of failure"),
    ):
        response = post(market, content, secret)
        assert response.status_code == 400 and message in response.text

    # The length alone is refused: no byte of the body is ever sent.
    trust = ssl.create_default_context(cadata=field(market, "A", "certificate"))
    head = f"POST /call HTTP/1.1\r\nhost: x\r\nauthorization: Bearer {secret}\r\n"
    with trust.wrap_socket(
        socket.create_connection(address_of(market.url), 10), server_hostname="127.0.0.1"
    ) as line:
        line.sendall(f"{head}content-length: {encoding.MOST_BYTES + 1}\r\n\r\n".encode())
        assert line.recv(100).startswith(b"HTTP/1.1 413")
    assert finishes(market, coordinator)


@pytest.mark.slow
def test_a_body_of_unstated_length_is_limited_too(market, monkeypatch):
    monkeypatch.setattr("coupling.https.server.MOST_BYTES", 10**4)
    coordinator = market.coordinate(wait_s=5)
    assert post(market, iter([b"x" * 6000] * 2), field(market, "A", "secret")).status_code == 413
    assert "Its last call was refused: The message is too large" in str(coordinator.exception())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("opening", "cause"),
    [
        (Opening(np.nan, 1.0, 0.0, 1.0, np.zeros(2, int)), "could not send its reply"),
        (Opening(1.0, 1.0, 0.0, 1.0, np.zeros(7, int)), "don't fit together"),
    ],
)
def test_a_reply_that_cannot_be_used_ends_the_market_with_its_cause(
    market, monkeypatch, opening, cause
):
    opened = Operator._open
    monkeypatch.setattr(Operator, "_open", lambda *arguments: opened(*arguments) and opening)
    coordinator, operators = market.start()
    assert isinstance(coordinator.exception(), coupling.WorkerError)
    assert cause in str(coordinator.exception())
    assert all(isinstance(o.exception(), coupling.WorkerError) for o in operators.values())


def received_by_the_coordinator(market, area):
    with closing(Journal(market.folder / coordinating.JOURNAL)) as journal:
        return [type(decode_request(e.letter.request)) for e in journal.entries(area) if e.reply]


def test_an_operator_that_discloses_too_little_leaves_before_it_sends_anything(market):
    coordinator = market.coordinate(contingencies="all", mechanism="offers")
    for keywords, message in (
        ({"disclose": "boundaries,outages"}, "needs offers.*mechanism admm. Nothing has been"),
        ({"disclose": "link rows"}, "needs outages"),
        ({"disclose": ["offers", "outages"], "update": pd.DataFrame({"load": [1]})}, "link-rows"),
        ({"market": print}, "black box"),
        ({"disclose": "outages"}, "disclose must be one of"),
    ):
        with pytest.raises(coupling.InputError, match=message):
            market.join("A", **keywords).result()
    with closing(Journal(market.folder / "A.invite.journal")) as journal:
        assert journal.last("A") is None  # each reply is entered there before it leaves
    assert finishes(market, coordinator)


@pytest.mark.slow
def test_another_areas_periods_may_call_for_link_rows(market):
    own = {"A": {"disclose": "offers"}, "B": {"profiles": pd.DataFrame({"load": [1, 1]})}}
    coordinator, operators = market.start(own, mechanism="offers")
    for party in (coordinator, *operators.values()):
        assert "needs link-rows, which area A doesn't" in str(party.exception())
    assert [kind.__name__ for kind in received_by_the_coordinator(market, "A")] == [
        "Greet",
        "Abort",
    ]
    _, areas = market.run(own | {"A": {"disclose": "boundaries"}}, mechanism="admm")
    assert "quotes" in areas["A"].disclosure and "offers" not in areas["A"].disclosure


@pytest.mark.slow
def test_a_coordinator_that_breaks_its_own_rules_gets_no_offers(market, monkeypatch):
    for module in (coordinating, participant):
        monkeypatch.setattr(module, "refusal", lambda *_: "")
    coordinator, operators = market.start({"A": {"disclose": "boundaries"}})
    assert "area A was asked for more than it discloses" in str(coordinator.exception())
    assert "That reply was not sent" in str(operators["A"].exception())
    operators["B"].exception()
    assert disclosure.TOPICS[Probe].name not in (market.folder / "A.disclosed.txt").read_text()


@pytest.mark.slow
def test_inner_names_never_reach_the_coordinator(tmp_path):
    net = awkward_border()
    is_inner = net.line.from_bus.map(net.bus.area) == net.line.to_bus.map(net.bus.area)
    for name in ("bus", "gen", "load"):
        net[name]["name"] = "planted"
    net.name, net.line["name"] = "planted", np.where(is_inner, "planted", "a tie")
    market, lines = Apart(tmp_path, coupling.split(net)), []
    own = {a: {"journal": tmp_path / a, "output": tmp_path / f"{a}.nc"} for a in market.nets}
    common = {"contingencies": "all", "output": market.folder / "ties.nc", "progress": lines.append}

    def stored():
        return b"".join(path.read_bytes() for path in market.folder.iterdir()) + str(lines).encode()

    _, areas = market.run(own, emergency_rating=1.3, **common)
    assert "planted" in areas["A"].unit_name and b"a tie" in stored() and b"planted" not in stored()
    assert "'a tie'" in (tmp_path / "A.disclosed.txt").read_text()

    def faulty(model, data):
        raise KeyError("planted")

    for changes, error in (
        ({"cv": 9.0}, coupling.InfeasibleError),
        ({"constraints": faulty}, KeyError),
    ):
        coordinator, operators = market.start(own | {"B": own["B"] | changes}, **common)
        assert isinstance(operators["B"].exception(), error)
        assert "area" in str(coordinator.exception()) or "secure" in str(coordinator.exception())
        assert all(operator.exception() for operator in operators.values())
        assert b"planted" not in stored() and "planted" not in str(coordinator.exception())


def test_the_account_and_the_log_hold_all_that_left(market, tmp_path):
    files = {"output": tmp_path / "A.nc", "message_log": tmp_path / "A.jsonl"}
    _, areas = market.run({"A": files})
    entries = [json.loads(line) for line in files["message_log"].read_text().splitlines()]
    kinds = [kind.__name__ for kind in received_by_the_coordinator(market, "A")]
    assert [entry["received"]["kind"] for entry in entries] == kinds
    said = [entry["disclosed"] for entry in entries if entry["disclosed"] is not None]
    listed = (tmp_path / "A.disclosed.txt").read_text().partition("ONE BY ONE")[2].splitlines()[3:]
    assert len(said) == len(listed) == areas["A"].disclosed_messages.sum()
    offers = [entry["disclosed"] for entry in entries if entry["received"]["kind"] == "Probe"]
    numbers = sum(np.size(v) for o in offers for k, v in o.items() if k not in ("kind", "links"))
    assert areas["A"].disclosed_numbers.sel(disclosure="offers") == numbers


def test_faults_in_an_operators_own_data_come_to_light_before_it_calls(market):
    for keywords, message in (
        ({"profiles": pd.DataFrame({"load:7": [1.0]})}, "load:7"),
        ({"contingencies": ["line:9"]}, "line:9"),
        ({"risk": 2}, "risk"),
        ({"constraints": {"A": print}}, "one function"),
        ({"journal": market.folder / "key.pem"}, "can't serve as a journal"),
        ({"output": market.folder / "key.pem"}, "stays as it is"),
    ):
        with pytest.raises(coupling.InputError, match=message):  # no coordinator is running
            market.join("A", **keywords).result()
    for keywords, message in (
        ({"mechanism": "paper"}, "doesn't run between machines"),
        ({"contingencies": ["line:0"]}, "knows no branches"),
        ({"deadline_s": 0}, "deadline_s"),
        ({"listen": "a b/c"}, "listen is"),
    ):
        with pytest.raises(coupling.InputError, match=message):
            market.coordinate(**keywords).result()
    with (
        socket.create_server(address_of(market.url)),
        pytest.raises(coupling.InputError, match="can't listen"),
    ):
        market.coordinate().result()


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr("coupling.remote.extra.find_spec", lambda name: name != "uvicorn" or None)
    with pytest.raises(coupling.InputError, match=r"need uvicorn.*\[operators\]"):
        coupling.invite(["A"], tmp_path)
