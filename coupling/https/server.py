"""The coordinator's HTTPS server. It has one route, which takes a call and answers with a notice.

Nothing is solved here: the server only moves letters into and out of the `Post`. A caller's secret
is checked before its body is read, and decides which area's letters it gets.
"""

from __future__ import annotations

import asyncio
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import uvicorn
from starlette.applications import Starlette
from starlette.requests import ClientDisconnect, Request
from starlette.responses import PlainTextResponse, Response
from starlette.routing import Route

from coupling.errors import InputError, WorkerError
from coupling.https.invitations import REGISTER, Register, read
from coupling.https.post import Conflict, Post
from coupling.protocol.arrays import Malformed
from coupling.protocol.encoding import MOST_BYTES, decode, encode
from coupling.protocol.polling import MEDIA_TYPE, ROUTE, Poll

_POLL_S = 1.0  # how long a call waits for a letter; it then hears whom the market waits for
_KEEP_ALIVE_S = 75


class _Refusal(Exception):
    def __init__(self, status: int, reason: str) -> None:
        super().__init__(reason)
        self.status = status


class _Counter:
    """Serves the calls. It reads the register for each, so a revocation holds at once."""

    def __init__(self, post: Post, folder: Path) -> None:
        self._post, self._register = post, folder / REGISTER
        self._news, self.is_closing = asyncio.Event(), False

    def wake_callers(self) -> None:
        news, self._news = self._news, asyncio.Event()
        news.set()

    async def serve(self, request: Request) -> Response:
        area = None
        try:
            area = self._area_of(request)
            call = decode(await _body(request), Poll)
            if call.area != area:
                raise _Refusal(
                    403, f"This invitation is for area {area} alone. Use each area's own."
                )
            self._post.take(call)
            news, notice = self._news, self._post.notice_for(call)
            if notice.letter is None and not (self.is_closing or self._post.is_ending):
                with suppress(TimeoutError):
                    await asyncio.wait_for(news.wait(), _POLL_S)
                self._area_of(request)
                notice = self._post.notice_for(call)
            return Response(encode(notice), media_type=MEDIA_TYPE)
        except ClientDisconnect:
            return Response(status_code=400)
        except Malformed as fault:
            refusal = _Refusal(400, f"The message can't be used: {fault}.")
        except Conflict as conflict:
            refusal = _Refusal(409, str(conflict))
        except _Refusal as raised:
            refusal = raised
        self._post.note_refusal(area, str(refusal))
        return PlainTextResponse(str(refusal), refusal.status)

    def _area_of(self, request: Request) -> str:
        scheme, _, secret = request.headers.get("authorization", "").partition(" ")
        try:
            area = read(Register, self._register).area_with(secret)
        except InputError:
            raise _Refusal(503, "The register of invitations can't be read.") from None
        if scheme.lower() != "bearer" or area is None:
            raise _Refusal(401, "The invitation is missing, unknown or revoked. Ask for a new one.")
        if area not in self._post.areas:
            raise _Refusal(403, f"Area {area} was invited after this market began. Join the next.")
        return area


async def _body(request: Request) -> bytes:
    too_large = _Refusal(413, f"The message is too large: {MOST_BYTES:,} bytes is the limit.")
    if int(request.headers.get("content-length", 0)) > MOST_BYTES:
        raise too_large
    body = bytearray()
    async for chunk in request.stream():
        body += chunk
        if len(body) > MOST_BYTES:
            raise too_large
    return bytes(body)


def listening_socket(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host, port), family=family)
    except OSError as error:
        raise InputError(
            f"The coordinator can't listen on {host}, port {port} ({error.strerror}). Stop "
            "whatever uses that port, or give another with `listen`."
        ) from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # or small messages wait 40 ms
    return listener


@contextmanager
def serving(
    post: Post, folder: Path, register: Register, listener: socket.socket
) -> Iterator[None]:
    """Run the server in a thread of its own."""
    counter = _Counter(post, folder)
    config = uvicorn.Config(
        Starlette(routes=[Route(ROUTE, counter.serve, methods=["POST"])]),
        ssl_certfile=folder / register.certificate_file,
        ssl_keyfile=folder / register.key_file,
        ws="none",
        lifespan="off",
        log_config=None,
        log_level="critical",
        access_log=False,
        server_header=False,
        proxy_headers=False,
        timeout_keep_alive=_KEEP_ALIVE_S,
        timeout_graceful_shutdown=1,
    )
    server = uvicorn.Server(config)

    async def run() -> None:
        loop = asyncio.get_running_loop()
        post.on_change = lambda: loop.call_soon_threadsafe(counter.wake_callers)
        await server.serve([listener])

    def run_in_a_loop() -> None:
        """Windows' default loop would close the listener if a caller resets too early."""
        with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
            runner.run(run())

    thread = threading.Thread(target=run_in_a_loop, daemon=True)
    thread.start()
    try:
        while not server.started:
            if not thread.is_alive():
                raise WorkerError("The server did not start. Check the certificate and its key.")
            time.sleep(0.01)
        yield
    finally:
        counter.is_closing = True
        with suppress(RuntimeError):  # its loop may have ended
            post.on_change()
        server.should_exit = True
        thread.join()
