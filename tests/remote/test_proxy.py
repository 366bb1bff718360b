"""An operator behind a proxy. The proxy and the coordinator both listen on the loopback address."""

import os
import select
import socket
import socketserver
import ssl
import threading
import time

import pytest
from apart import Apart, free_url
from small_nets import pair

import coupling
from coupling.https.certificates import new_certificate
from coupling.https.invitations import address_of

pytestmark = pytest.mark.filterwarnings("ignore::coupling.CouplingWarning")


@pytest.fixture
def market(tmp_path, monkeypatch):
    """127.1 is the loopback address, spelled so that calls to it don't pass a proxy by."""
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    return Apart(tmp_path, coupling.split(pair(10, 50)), free_url().replace("127.0.0.1", "127.1"))


@pytest.fixture
def proxy(market, monkeypatch, tmp_path):
    """Starts one that gives this status, and gives the list of its callers' requests."""
    requests, tls = [], ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    (tmp_path / "proxy.pem").write_text("".join(new_certificate("127.0.0.1")))
    tls.load_cert_chain(tmp_path / "proxy.pem")

    def tunnel(caller):
        with socket.create_connection(("127.0.0.1", address_of(market.url)[1])) as far:
            caller.sendall(b"HTTP/1.1 200 OK\r\n\r\n")
            while data := (end := select.select([caller, far], [], [])[0][0]).recv(2**16):
                (far if end is caller else caller).sendall(data)

    def start(status, scheme="http", decrypts=False):
        def handle(caller, *_):
            if scheme == "https":
                caller = tls.wrap_socket(caller, server_side=True)
            requests.append(caller.recv(2**16))
            if status is None:
                return tunnel(caller)
            caller.sendall(f"HTTP/1.1 {status}\r\ncontent-length: 0\r\n\r\n".encode())
            if decrypts:
                tls.wrap_socket(caller, server_side=True)

        server.RequestHandlerClass, port = handle, server.server_address[1]
        monkeypatch.setenv("HTTPS_PROXY", f"{scheme}://me:hush@127.0.0.1:{port}")
        return requests

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), None) as server:
        server.daemon_threads, server.handle_error = True, lambda *_: None
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield start
        server.shutdown()


@pytest.mark.parametrize(
    ("behaviour", "message"),
    [
        (["407 Proxy Authentication Required"], "The proxy http://127.0.0.1.* refuses.*407"),
        (["403 Forbidden"], "The proxy .* refuses.*403"),
        (["200 OK", "https"], "certificate of the proxy https://127.0.0.1"),
        (["200 OK", "http", True], "If the proxy .* decrypts"),
    ],
)
def test_a_proxy_that_is_in_the_way_is_named_at_once(market, proxy, behaviour, message):
    requests = proxy(*behaviour)
    with pytest.raises(coupling.InputError, match=message) as error:
        market.join("A").result()
    assert len(requests) <= 1 and "hush" not in str(error.value)


def test_a_proxy_that_finds_no_coordinator_yet_is_tried_again(market, proxy):
    requests, began = proxy("502 Bad Gateway"), time.monotonic()
    with pytest.raises(coupling.WorkerError, match=r"the proxy .*502"):
        market.join("A", wait_s=0.3).result()
    assert len(requests) > 1 and time.monotonic() - began >= 0.3


@pytest.mark.parametrize(("exempt", "is_used"), [("[::1],fd00::/8", True), ("[::1], 127.1", False)])
@pytest.mark.slow
def test_no_proxy_may_list_ipv6_addresses(market, proxy, monkeypatch, exempt, is_used):
    requests = proxy(None)
    monkeypatch.setenv("NO_PROXY", exempt)
    assert market.run(listen="127.0.0.1")[0].converged and bool(requests) == is_used
