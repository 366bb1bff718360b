"""Invitations, and the coordinator's register of them. Both are JSON files of format 1.

An invitation holds the coordinator's address and certificate, and one area's secret. The register
holds only each secret's SHA-256 hash. A secret is 256 random bits, so no slower hash is needed.
"""

from __future__ import annotations

import hashlib
import hmac
import ipaddress
import json
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import urlsplit

from coupling.errors import InputError, shown
from coupling.https.private import write_private

FORMAT = 1
REGISTER = "market.json"  # its name in a market's folder


@dataclass(frozen=True)
class Invitation:
    area: str
    url: str
    certificate: str  # as PEM
    secret: str = field(repr=False)


@dataclass(frozen=True)
class Register:
    url: str
    certificate: str  # as PEM: the one in the invitations
    certificate_file: str  # with any chain. Like the next, it counts from the market's folder.
    key_file: str
    hashes: dict[str, str]  # by area

    def area_with(self, secret: str) -> str | None:
        given = secret_hash(secret).encode()
        matches = (
            area
            for area, known in self.hashes.items()
            if hmac.compare_digest(given, known.encode())
        )
        return next(matches, None)


Document = TypeVar("Document", Invitation, Register)


def secret_hash(secret: str) -> str:
    return hashlib.sha256(secret.encode()).hexdigest()


def address_of(url: Any) -> tuple[str, int]:
    """The host and the port."""
    try:
        parts = urlsplit(url)
        has_more = parts.path.strip("/") or parts.query or parts.fragment or "@" in parts.netloc
        if parts.scheme == "https" and parts.hostname and parts.port != 0 and not has_more:
            parts.hostname.encode("idna")
            return parts.hostname, parts.port or 443
    except (ValueError, TypeError, AttributeError):
        pass
    raise InputError(
        f"{shown(url)} is no address for a market. Give one like https://127.0.0.1:8700."
    )


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def write(document: Invitation | Register, path: Path) -> None:
    content = {"coupling": type(document).__name__.lower(), "format": FORMAT, **asdict(document)}
    write_private(path, json.dumps(content, indent=2, ensure_ascii=False) + "\n")


def read(kind: type[Document], path: Path) -> Document:
    """No error quotes the file, as it may hold a secret."""
    name = kind.__name__.lower()
    remedy = "Give a file that `coupling invite` wrote."
    if kind is Register:
        remedy = "Give the folder that `coupling invite` wrote."
    try:
        content = json.loads(path.read_text("utf-8-sig"))
    except OSError as error:
        raise InputError(f"{path} can't be read ({error.strerror}). {remedy}") from None
    except (ValueError, RecursionError):
        content = None
    if not isinstance(content, dict) or content.get("coupling") != name:
        raise InputError(f"{path} is no {name} of a market. {remedy}")
    if content.get("format") != FORMAT:
        raise InputError(f"{path} is of another format than {FORMAT}. Upgrade pandapower-coupling.")
    values: dict[str, Any] = {entry.name: content.get(entry.name) for entry in fields(kind)}
    if not _holds_only_text(values):
        raise InputError(f"{path} is damaged. {remedy}")
    return kind(**values)


def _holds_only_text(values: dict[str, Any]) -> bool:
    if not isinstance(hashes := values.get("hashes", {}), dict):
        return False
    others = (value for name, value in values.items() if name != "hashes")
    return all(isinstance(text, str) for text in (*others, *hashes.values()))
