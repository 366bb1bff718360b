"""An operator's line to the coordinator. It only calls out, and tries again while a call fails."""

from __future__ import annotations

import re
import ssl
import time
from contextlib import closing
from urllib.parse import urlsplit
from urllib.request import getproxies, proxy_bypass

import httpx

from coupling.errors import InputError, WorkerError
from coupling.https.invitations import Invitation, address_of, is_loopback
from coupling.https.status import Status, printable
from coupling.protocol.arrays import Malformed
from coupling.protocol.encoding import MOST_BYTES, decode, encode
from coupling.protocol.polling import MEDIA_TYPE, ROUTE, Notice, Poll

_TIMEOUT_S = 20.0  # without a byte; the coordinator answers within seconds, as it solves nothing
_KEEP_ALIVE_S = 60.0
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.02, 1.0  # between tries
#: What a proxy says if trying again won't help. While the coordinator is away, it gives a 5xx.
_PROXY_REFUSAL = re.compile(r"4(?!08|29)\d\d|Invalid username|Requested ")


class Line:
    def __init__(self, invitation: Invitation, status: Status) -> None:
        self._url, self._status = invitation.url.rstrip("/"), status
        if not (invitation.secret.isascii() and invitation.secret.isprintable()):
            raise InputError("The invitation's secret is damaged. Ask for a new invitation.")
        self._headers = {
            "authorization": f"Bearer {invitation.secret}".strip(),
            "content-type": MEDIA_TYPE,
            "accept-encoding": "identity",
            "user-agent": "pandapower-coupling",
        }
        self._route = httpx.URL(self._url + ROUTE)
        trust, self._is_at_first_hop = _trusting_only(invitation.certificate), True
        try:
            self._proxy = _proxy_for(self._url)
            # An httpx.Client would spend much of each call on cookies and redirects.
            self._transport = httpx.HTTPTransport(
                verify=trust,
                limits=httpx.Limits(keepalive_expiry=_KEEP_ALIVE_S),
                proxy=self._proxy,
                trust_env=False,
            )
        except (ImportError, ValueError, httpx.InvalidURL):  # their text may quote a password
            raise InputError(
                "The proxy in HTTPS_PROXY or ALL_PROXY can't be used. Give an http:// "
                'address there. For a socks5:// one, pip install "httpx[socks]".'
            ) from None

    def close(self) -> None:
        self._transport.close()

    def call(self, call: Poll, patience_s: float) -> Notice:
        """A call may arrive twice, which does no harm."""
        content, began, pause_s = encode(call), time.monotonic(), _FIRST_PAUSE_S
        while True:
            try:
                status, body = self._post(content)
                if status < 500:
                    return _notice(status, body)
                problem = f"status {status}"
            except httpx.TransportError as error:
                self._raise_if_lasting(error)
                problem = type(error).__name__
                if self._proxy:
                    problem += f" by way of the proxy {self._proxy.url}: {printable(str(error))}"
            if time.monotonic() - began > patience_s:
                raise WorkerError(
                    f"The coordinator at {self._url} has not answered for {patience_s:g} s "
                    f"({problem}). If its market is still open, the same command resumes."
                )
            if pause_s > _FIRST_PAUSE_S:
                self._status.waiting(f"the coordinator at {self._url}, which doesn't answer")
            time.sleep(pause_s)
            pause_s = min(2 * pause_s, _LONGEST_PAUSE_S)

    def _post(self, content: bytes) -> tuple[int, bytes]:
        body = bytearray()
        extensions = {"trace": self._note_step, "timeout": httpx.Timeout(_TIMEOUT_S).as_dict()}
        request = httpx.Request(
            "POST", self._route, headers=self._headers, content=content, extensions=extensions
        )
        with closing(self._transport.handle_request(request)) as response:
            for chunk in response.iter_raw():
                body += chunk
                if len(body) > MOST_BYTES:
                    raise WorkerError(
                        f"The coordinator's message is larger than {MOST_BYTES:,} bytes."
                    )
        return response.status_code, bytes(body)

    def _note_step(self, event: str, _: object) -> None:
        """Whose certificate is checked next: the first hop's, or that beyond a proxy."""
        if event.endswith("start_tls.started"):
            self._is_at_first_hop = event.startswith("connection.")

    def _raise_if_lasting(self, error: BaseException | None) -> None:
        proxy = self._proxy and self._proxy.url  # without its password
        if isinstance(error, httpx.ProxyError) and _PROXY_REFUSAL.match(str(error)):
            raise InputError(
                f"The proxy {proxy} refuses to connect to {self._url} ({printable(str(error))}). "
                "Give it a user and a password, as in HTTPS_PROXY=http://user:password@host:port, "
                "have it allow that address, or list the coordinator in NO_PROXY."
            ) from None
        while error and not isinstance(error, ssl.SSLCertVerificationError):
            error = error.__cause__ or error.__context__
        if not isinstance(error, ssl.SSLCertVerificationError):
            return
        if proxy and self._is_at_first_hop:
            raise InputError(
                f"The certificate of the proxy {proxy} is not trusted ({error.verify_message}). "
                "Nothing was sent to it. Name its authority's PEM file in SSL_CERT_FILE."
            ) from None
        decrypts = f" If the proxy {proxy} decrypts calls, have it exempt that address."
        raise InputError(
            f"The server at {self._url} doesn't have the invitation's certificate, or that has "
            f"expired ({error.verify_message}). Nothing was sent to it.{decrypts * bool(proxy)} "
            "Check the address, or ask for a new invitation."
        ) from None


def _proxy_for(url: str) -> httpx.Proxy | None:
    """The environment's. httpx would read that itself, but fails on IPv6 entries in NO_PROXY."""
    host, proxies = address_of(url)[0], getproxies()
    address = proxies.get("https") or proxies.get("all")
    if not address or is_loopback(host) or any(map(proxy_bypass, (host, urlsplit(url).netloc))):
        return None
    return httpx.Proxy(address if "://" in address else f"http://{address}")


def _trusting_only(certificate: str) -> ssl.SSLContext:
    """The server must hold the key of this very certificate, so its name needs no check."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN  # so that its issuer isn't needed
    try:
        context.load_verify_locations(cadata=certificate)
    except (ssl.SSLError, ValueError, TypeError):
        raise InputError(
            "The invitation's certificate is damaged. Ask for a new invitation."
        ) from None
    return context


def _notice(status: int, body: bytes) -> Notice:
    if status != 200:
        reason = printable(body[:1000].decode(errors="replace"))
        raise InputError(f"The coordinator refused the call (status {status}). {reason}")
    try:
        return decode(body, Notice)
    except Malformed as fault:
        raise WorkerError(f"The coordinator's message can't be used: {fault}.") from None
