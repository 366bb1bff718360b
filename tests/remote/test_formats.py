"""What a release has written, or expects of its peers, stays as it is."""

import hashlib
import json
import secrets
from dataclasses import is_dataclass
from pathlib import Path
from typing import get_args

import pytest
import xarray as xr
from formats.runs import dear_room
from market.test_separate_nets import pair

import coupling
from coupling.https.invitations import Invitation, Register, read
from coupling.protocol import encoding
from coupling.protocol.disclosure import TOPICS
from coupling.protocol.polling import Notice, Poll
from coupling.report.page import report_page

FORMATS = Path(__file__).parents[1] / "formats"


def test_the_results_of_a_released_market_open_and_merge():
    """Never write these files again: they stand for the files that users already have."""
    paths = sorted((FORMATS / "parts-1").glob("*.nc"))
    for path in paths:
        xr.testing.assert_equal(coupling.load_result(path), xr.load_dataset(path))
    merged = coupling.merge(paths)
    assert len(paths) == 3 and float(merged.cost) == pytest.approx(180 * 10 + 120 * 50)
    assert coupling.audit(pair(), merged).passed and "Disclosed" in report_page(
        coupling.load_result(paths[0])
    )


@pytest.mark.parametrize("read", [coupling.load_result, xr.load_dataset])
@pytest.mark.parametrize("names", [["whole"], ["A", "B", "ties"]])
def test_released_results_with_options_are_analysed(read, names):
    """They have no `call_outage_dual`. Never write these files again either.

    B keeps 40 of the tie's 60 MW free. Without trade it would pay for 40 MW of room each way.
    """
    paths = [FORMATS / "options-1" / f"{name}.nc" for name in names]
    for path in paths:
        stored, part = xr.load_dataset(path), read(path)
        assert "call_outage_dual" not in stored
        xr.testing.assert_equal(part[list(stored.variables)], stored)
        assert "Options" in report_page(part) and coupling.export(part)
    ds = coupling.merge(map(read, paths)) if paths[1:] else read(paths[0])
    assert float(ds.cost) == pytest.approx(120 * 10 + 80 * 50)
    assert coupling.audit(dear_room(), ds).passed and "Options" in report_page(ds)
    settled = coupling.settle(dear_room(), ds)
    assert float(settled.gain.sum()) == pytest.approx(80 * 50 - 40 * (50 - 10), abs=0.01)
    xr.testing.assert_allclose(settled.gain, ds.gain, atol=0.01)


def test_an_invitation_and_a_register_of_format_1_are_read(tmp_path):
    secret, shared = secrets.token_urlsafe(32), {"url": "https://127.0.0.1:1", "certificate": "c"}
    files = {"certificate_file": "certificate.pem", "key_file": "key.pem"}
    hashes = {"A": hashlib.sha256(secret.encode()).hexdigest()}
    for name, fields in (
        ("invitation", {"area": "A", "secret": secret}),
        ("register", files | {"hashes": hashes}),
    ):
        (tmp_path / name).write_text(json.dumps({"coupling": name, "format": 1} | shared | fields))
    invitation = read(Invitation, tmp_path / "invitation")
    assert read(Register, tmp_path / "register").area_with(invitation.secret) == invitation.area
    assert secret not in repr(invitation)


def message_fields():
    """Each type of message with its fields' names, a line each."""
    waiting, lines = [Poll, Notice, *TOPICS, *map(encoding._reply_type, TOPICS)], set()
    while waiting:
        kind = waiting.pop()
        waiting += get_args(kind)
        if isinstance(kind, type) and is_dataclass(kind):
            types = encoding._field_types(kind)
            lines.add(f"{kind.__name__}: {' '.join(types)}".strip())
            waiting += types.values()
    return sorted(lines)


def test_the_version_rises_with_any_change_to_the_messages():
    """For a new version, add its own file."""
    recorded = (FORMATS / f"messages-{encoding.VERSION}.txt").read_text().splitlines()
    assert message_fields() == recorded
