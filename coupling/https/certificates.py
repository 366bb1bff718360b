"""The coordinator's TLS certificate. It is made for a market, or is the user's own."""

from __future__ import annotations

import datetime
import ipaddress
import ssl
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from coupling.errors import InputError

_VALID_DAYS = 730
_PEM = serialization.Encoding.PEM


def new_certificate(host: str) -> tuple[str, str]:
    """A self-signed certificate and its key, both as PEM."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "coupling coordinator")])
    try:
        address: x509.GeneralName = x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        address = x509.DNSName(host.encode("idna").decode())
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), x509.random_serial_number())
        .not_valid_before(now - datetime.timedelta(days=1))  # the operators' clocks may be behind
        .not_valid_after(now + datetime.timedelta(days=_VALID_DAYS))
        .add_extension(x509.SubjectAlternativeName([address]), critical=False)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .sign(key, hashes.SHA256())
    )
    plain_key = key.private_bytes(
        _PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    return certificate.public_bytes(_PEM).decode(), plain_key.decode()


def served_certificate(certificate: Path, key: Path) -> str:
    """The first certificate in a file, as PEM, once it is known that a server could use it."""
    try:
        # With no password given, an encrypted key would prompt for one.
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(certificate, key, password="")
        first = x509.load_pem_x509_certificates(certificate.read_bytes())[0]
    except (OSError, ValueError):
        raise InputError(
            f"{certificate} and {key} are no certificate with its key. Give two PEM files that "
            "belong together, and a key with no password."
        ) from None
    if first.not_valid_after_utc < datetime.datetime.now(datetime.UTC):
        raise InputError(
            f"{certificate} expired on {first.not_valid_after_utc:%Y-%m-%d}. Invite the operators "
            "again, into a new folder."
        )
    return first.public_bytes(_PEM).decode()
