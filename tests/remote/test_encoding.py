"""Messages come back from their bytes as they were, and damaged ones are refused."""

import copy
import pickle
import random
from contextlib import closing
from dataclasses import replace
from functools import partial

import msgpack
import numpy as np
import pytest
from apart import Apart
from days import add_store, table
from market.test_separate_nets import awkward_border
from scipy import sparse

import coupling
from coupling.https.journal import Journal
from coupling.protocol import encoding
from coupling.protocol.arrays import Malformed
from coupling.protocol.disclosure import TOPICS
from coupling.protocol.encoding import decode, decode_reply, decode_request, encode, encode_reply
from coupling.protocol.markets import AskRatings
from coupling.protocol.messages import Request, plain
from coupling.protocol.polling import Notice, Poll
from coupling.protocol.rounds import Ask, Probe
from coupling.protocol.turns import Commit

pytestmark = pytest.mark.filterwarnings("ignore::coupling.CouplingWarning")

ODD_VALUES = (
    *(None, True, 0, -1, 2**63, -(2**63), 0.5, np.nan, np.inf, 1e308, "", "<f4", "O", b"", b"\xff"),
    *([], [[]], [10**9] * 2, [0, 10**8], {}, {"kind": "Probe"}, msgpack.ExtType(1, b"x")),
)


@pytest.fixture(scope="module")
def entries(tmp_path_factory):
    """By kind of request: its last letter and reply in a secure, linked market."""
    net = awkward_border()
    add_store(net, 3, 20, 40, 50)
    net.gen["committable"], net.gen["start_notice_min"] = net.gen.index == 0, 0.0
    market = Apart(tmp_path_factory.mktemp("market"), coupling.split(net))
    day = {"profiles": table({"load": [0.7, 0.8]})}
    market.run(of_all=day, contingencies="all", emergency_rating=1.3)
    with closing(Journal(market.folder / "B.invite.journal")) as journal:
        first_to_last = list(journal.entries("B"))
    return {type(decode_request(entry.letter.request)): entry for entry in first_to_last[::-1]}


def test_every_request_says_what_its_reply_discloses():
    assert set(TOPICS) == set(Request.__subclasses__())


@pytest.mark.slow
def test_messages_come_back_as_they_were(entries):
    assert len(entries) >= 20
    for letter, content in entries.values():
        request = decode_request(letter.request)
        reply = decode_reply(content, request)
        assert encoding.encode_request(request) == letter.request
        assert encode_reply(request, reply) == content
        is_anothers_turn = isinstance(request, Commit) and request.outlook is None
        has_nothing_to_say = is_anothers_turn or isinstance(request, AskRatings)
        assert (reply is None) == (TOPICS[type(request)] is None or has_nothing_to_say)
        notice = Notice("id", letter, ("A",))
        assert decode(encode(notice), Notice) == notice


def damaged(content, chance):
    """With bytes changed, cut or doubled, or with one value somewhere replaced or dropped."""
    if chance.random() < 0.4:
        data, at = bytearray(content), chance.randrange(len(content))
        data[at : at + chance.choice([1, 1, 8, 10**9])] = chance.randbytes(chance.choice([0, 1, 8]))
        return bytes(data)
    holder = root = [msgpack.unpackb(content)]
    key = 0
    while isinstance(holder[key], dict | list) and holder[key] and chance.random() < 0.85:
        holder = holder[key]
        key = chance.choice(list(holder) if isinstance(holder, dict) else range(len(holder)))
    if chance.random() < 0.2 and holder is not root:
        del holder[key]
    else:
        holder[key] = copy.deepcopy(chance.choice(ODD_VALUES))
    return msgpack.packb(root[0])


@pytest.mark.slow
def test_a_damaged_message_is_refused_or_is_still_well_formed(entries):
    chance, refused, taken = random.Random(0), 0, 0
    for letter, content in entries.values():
        readers = [
            (letter.request, decode_request),
            (content, partial(decode_reply, request=decode_request(letter.request))),
            (encode(Poll("B", "id", "seal", 1, 1, content)), lambda data: decode(data, Poll)),
            (encode(Notice("id", letter, ("A",))), lambda data: decode(data, Notice)),
        ]
        for original, read in readers * 60:
            try:
                plain(read(damaged(original, chance)))
                taken += 1
            except Malformed:
                refused += 1
    assert refused > 3 * taken > 0


def changed_offers(entries, change):
    letter, content = entries[Probe]
    offers = decode_reply(content, probe := decode_request(letter.request))
    change(offers)
    return encode_reply(probe, offers), probe


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda offers: offers.cost.fill(np.nan), "OfferList.cost, it has a number that is not"),
        (lambda offers: offers.boundary.fill(np.inf), "OfferList.boundary.*not finite"),
        (lambda offers: offers.bounds.fill(np.inf), "OfferList.bounds.*not finite"),
        (lambda offers: offers.counts.fill(1), "counts are not those of its offers"),
        (lambda offers: offers.links.new_rows.indices.fill(10**6), "outside its shape"),
        (lambda offers: offers.links.new_rows.indptr.fill(-1), "outside its shape"),
        (lambda offers: vars(offers.links).update(old_rows=sparse.csr_array((0, 1))), "'offer'"),
    ],
)
@pytest.mark.slow
def test_a_refusal_names_the_field(entries, change, message):
    with pytest.raises(Malformed, match=message):
        decode_reply(*changed_offers(entries, change))


@pytest.mark.slow
def test_a_reply_must_fit_its_request(entries):
    letter, content = entries[Ask]
    quote = decode_reply(content, ask := decode_request(letter.request))
    with pytest.raises(Malformed, match=r"Quote.boundary.* along 'entry'"):
        decode_reply(encode_reply(ask, replace(quote, boundary=quote.boundary[1:])), ask)
    with pytest.raises(Malformed, match="must be a map of boundary"):
        decode_reply(entries[Probe].reply, ask)


def test_other_versions_and_other_formats_are_refused():
    with pytest.raises(Malformed, match=r"version 999 .* reads version \d+\. Install the same"):
        decode(msgpack.packb({"version": 999, "anything": "new"}), Poll)
    for content in (b"", pickle.dumps(Poll("A", "", "", 0, 0, b"")), b"\x91" * 10**5, b"\xdd" * 5):
        with pytest.raises(Malformed):
            decode(content, Poll)
