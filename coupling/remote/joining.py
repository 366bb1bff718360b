"""An operator's program: it calls the coordinator until the market has ended."""

from __future__ import annotations

import os
import secrets
import time
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import xarray as xr

from coupling.errors import CouplingError, InputError, WorkerError, listed, warn
from coupling.https.invitations import Invitation, read
from coupling.https.journal import Journal
from coupling.https.status import Status
from coupling.keywords import takes_two
from coupling.market.clearing import MESSAGE_LOG
from coupling.protocol.polling import LAST_STAGE, Notice, Poll
from coupling.remote.extra import require_extra
from coupling.remote.options import Joining
from coupling.remote.own_data import OwnData, checked_data
from coupling.remote.parts import warn_of
from coupling.results.netcdf import RESULT, save_result
from coupling.results.outputs import check_outputs
from coupling.results.schema import storable
from coupling.solver.threads import single_threaded_algebra

if TYPE_CHECKING:
    from pandapower import pandapowerNet

    from coupling.https.client import Line
    from coupling.remote.answering import Answering

_LOOK_EVERY_S = 0.5
_NO_REPLY = 0, b""
_LAST_CALL_S = 5.0  # for which it tries to confirm the last message; the coordinator may have gone


@takes_two(Joining)
def join(invitation: str | os.PathLike[str], net: pandapowerNet, options: Joining) -> xr.Dataset:
    """Take part in a market as the operator of one area, with that area's own net.

    The result has that area alone, with its payments and a count of what it disclosed. A full
    account of that is written as text, beside `output` or else beside the journal. A run that was
    broken off is taken up again by the same call. The net is not changed.

    Raises:
        InputError: The data can't be used, the invitation is refused, or the market needs more
            than `disclose` allows.
        InfeasibleError: The forecast or the reserve can't be met.
        WorkerError: The coordinator or another operator fell silent before there was any schedule.
    """
    require_extra()
    from coupling.https.client import Line  # these need the extra
    from coupling.remote.account import ACCOUNT, Account
    from coupling.remote.answering import Answering

    invited = read(Invitation, Path(invitation).expanduser())
    journal_path, account_path = files_of(invitation, options)
    outputs = (options.output, RESULT), (options.message_log, MESSAGE_LOG), (account_path, ACCOUNT)
    check_outputs(outputs, [invitation, journal_path])
    status = Status(options.progress)
    with status.working("checking the data"):
        data = checked_data(invited.area, net, options)
    with ExitStack() as stack:
        line = stack.enter_context(closing(Line(invited, status)))
        journal = stack.enter_context(closing(Journal(journal_path)))
        calls = _Calls(invited.area, line, journal, status, options.wait_s)
        calls.begin_or_resume(data)
        answering = Answering(invited.area, data, journal, status)
        try:
            with single_threaded_algebra():
                calls.until_the_end(answering)
        finally:
            account = Account(journal, invited.area)
            if journal.last(invited.area):  # or else nothing was sent, and earlier files may stay
                account.write_text(account_path, invited.url, answering.has_result)
                if options.message_log is not None:
                    account.write_log(Path(options.message_log))
        if not answering.has_result:
            journal.note("has_ended", "yes")
        ds = storable(answering.result().assign(account.dataset().data_vars))
        if options.output is not None:
            with status.working("saving the result"):
                save_result(ds, options.output)
        journal.note("has_ended", "yes")
    warn_of(ds)
    return ds


def files_of(invitation: str | os.PathLike[str], options: Joining) -> tuple[Path, Path]:
    """Those of the journal, and of the account of disclosures."""
    journal = Path(options.journal or f"{os.fspath(invitation)}.journal").expanduser()
    beside = Path(options.output or options.journal or invitation).expanduser()
    return journal, beside.with_suffix(".disclosed.txt")


class _Calls:
    """An operator's calls. Each brings its last reply, and fetches the next letter."""

    def __init__(
        self, area: str, line: Line, journal: Journal, status: Status, wait_s: float
    ) -> None:
        self._area, self._line, self._journal = area, line, journal
        self._status, self._wait_s, self._next_sign = status, wait_s, 0.0
        if not journal.fact("seal"):
            journal.note("seal", secrets.token_hex(16))

    def _call(self, received: int, reply: tuple[int, bytes], patience_s: float) -> Notice:
        market_id, seal = self._journal.fact("market_id"), self._journal.fact("seal")
        return self._line.call(Poll(self._area, market_id, seal, received, *reply), patience_s)

    def _last_reply(self) -> tuple[int, bytes]:
        last = self._journal.last(self._area)
        return (last.letter.number, last.reply or b"") if last else _NO_REPLY

    def begin_or_resume(self, data: OwnData) -> None:
        """The journal stays if it is of the market that is running, or has a result to give."""
        journal, last = self._journal, self._journal.last(self._area)
        market_id, has_ended = journal.fact("market_id"), journal.fact("has_ended")
        is_due_to_finish = last and last.letter.market == LAST_STAGE and not has_ended
        running = (
            market_id if is_due_to_finish else self._next_market(market_id if has_ended else "")
        )
        if running != market_id or last is None:
            journal.start_anew(seal=journal.fact("seal"), market_id=running, data=data.fingerprint)
        elif journal.fact("data") != data.fingerprint:
            way_out = "delete that file" if is_due_to_finish else "have the market started anew"
            raise InputError(
                f"Area {self._area} has joined this market with other data: its net, settings or "
                f"tables differ from those that {journal.path} was made with. Come back with the "
                f"same ones. To go on with these instead, {way_out}."
            )

    def _next_market(self, ended: str) -> str:
        """The id of the running market. One that has ended here may still wait for other areas."""
        while (running := self._call(0, self._last_reply(), self._wait_s).market_id) == ended:
            self._status.waiting("the next market")
            time.sleep(_LOOK_EVERY_S)
        return running

    def _show_life(self, received: int) -> None:
        """So that no deadline passes during a replay. The calls take at most a tenth of it."""
        if (began := time.monotonic()) > self._next_sign:
            with suppress(CouplingError):
                self._call(received, _NO_REPLY, patience_s=0.0)
            self._next_sign = began + max(_LOOK_EVERY_S, 10 * (time.monotonic() - began))

    def until_the_end(self, answering: Answering) -> None:
        answering.replay(self._show_life)
        reply = self._last_reply()
        while not answering.last:
            notice = self._call(answering.received, reply, self._wait_s)
            if notice.market_id != self._journal.fact("market_id"):
                raise WorkerError("The coordinator has started another market. Join again.")
            if notice.letter:
                reply = notice.letter.number, answering.answer(notice.letter)
            else:
                reply, others = _NO_REPLY, notice.waiting_for
                self._status.waiting(f"area {listed(others)}" if others else "the coordinator")
        with suppress(CouplingError):
            running = self._call(answering.received, reply, min(_LAST_CALL_S, self._wait_s))
            if running.market_id != self._journal.fact("market_id"):
                warn("This is the end of an earlier market. Join again for the one that runs now.")
