"""One side's record of a market's messages, from which it takes up the market after a crash.

It is an SQLite file. Each message is committed before it is sent or acted on. The file stays locked
while it is open, so no two processes can use it at once.
"""

from __future__ import annotations

import sqlite3
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from coupling.errors import InputError
from coupling.https.private import create_private
from coupling.protocol.polling import Letter

#: In place of a reply that did not come by the deadline. No real reply is empty.
GIVEN_UP = b""
_APPLICATION_ID = 0x636F7570  # "coup", by which a journal is told from other SQLite files
_TABLES = f"""
    PRAGMA journal_mode = WAL;
    PRAGMA synchronous = NORMAL;
    BEGIN IMMEDIATE;
    PRAGMA application_id = {_APPLICATION_ID};
    CREATE TABLE IF NOT EXISTS facts (name TEXT PRIMARY KEY, value TEXT);
    CREATE TABLE IF NOT EXISTS letters (
        area TEXT, number INTEGER, market TEXT, round INTEGER, request BLOB, reply BLOB,
        PRIMARY KEY (area, number)
    );
    CREATE INDEX IF NOT EXISTS unanswered ON letters (area, number) WHERE reply IS NULL;
    COMMIT;
"""
_SELECT = "SELECT number, market, round, request, reply FROM letters WHERE area = ?"


class Entry(NamedTuple):
    letter: Letter
    reply: bytes | None


class Journal:
    """Any thread may use it."""

    def __init__(self, path: Path) -> None:
        self.path, self._lock = path, threading.Lock()
        create_private(path)
        self._database = sqlite3.connect(
            path, timeout=0.5, isolation_level=None, check_same_thread=False
        )
        try:
            self._run("PRAGMA locking_mode = EXCLUSIVE")
            is_ours = self._run("PRAGMA application_id") == [(_APPLICATION_ID,)]
            if not is_ours and self._run("SELECT name FROM sqlite_master"):
                raise sqlite3.DatabaseError("it holds other tables")
            self._database.executescript(_TABLES)
        except sqlite3.Error as error:
            self.close()
            if "locked" in str(error):
                raise InputError(
                    f"{path} is in use by another process. Stop that one first."
                ) from None
            raise InputError(f"{path} can't serve as a journal ({error}). Move it away.") from None

    def _run(self, statement: str, *values: Any) -> list[Any]:
        with self._lock:
            return self._database.execute(statement, values).fetchall()

    def close(self) -> None:
        with self._lock:
            self._database.close()

    def start_anew(self, **facts: str) -> None:
        """Drop all that it holds, and note these facts. It is done whole or not at all."""
        with self._lock:
            self._database.executescript("BEGIN; DELETE FROM letters; DELETE FROM facts;")
            self._database.executemany("INSERT INTO facts VALUES (?, ?)", facts.items())
            self._database.execute("COMMIT")

    def fact(self, name: str) -> str:
        """It is "" until it has been noted."""
        rows = self._run("SELECT value FROM facts WHERE name = ?", name)
        return rows[0][0] if rows else ""

    def note(self, name: str, value: str) -> None:
        self._run("REPLACE INTO facts VALUES (?, ?)", name, value)

    def add(self, area: str, letter: Letter, reply: bytes | None = None) -> None:
        values = letter.number, letter.market, letter.round, letter.request, reply
        self._run("INSERT INTO letters VALUES (?, ?, ?, ?, ?, ?)", area, *values)

    def add_reply(self, area: str, number: int, reply: bytes | None) -> None:
        self._run("UPDATE letters SET reply = ? WHERE area = ? AND number = ?", reply, area, number)

    def _first(self, area: str, condition: str, *values: Any) -> Entry | None:
        rows = self._run(f"{_SELECT} {condition} LIMIT 1", area, *values)
        return Entry(Letter(*rows[0][:4]), rows[0][4]) if rows else None

    def entry(self, area: str, number: int) -> Entry | None:
        return self._first(area, "AND number = ?", number)

    def after(self, area: str, number: int) -> Entry | None:
        """The next one that has not been given up."""
        condition = "AND number > ? AND reply IS NOT ? ORDER BY number"
        return self._first(area, condition, number, GIVEN_UP)

    def first_unanswered(self, area: str) -> Entry | None:
        return self._first(area, "AND reply IS NULL ORDER BY number")

    def last(self, area: str) -> Entry | None:
        return self._first(area, "ORDER BY number DESC")

    def entries(self, area: str) -> Iterator[Entry]:
        entry = self.after(area, 0)
        while entry:
            yield entry
            entry = self.after(area, entry.letter.number)
