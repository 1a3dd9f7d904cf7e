"""The record of finished work from which an interrupted comparison resumes."""

import json
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rlrp_torch._support.checks import check_version

VERSION = 3
_APPLICATION = int.from_bytes(b"RLRP", "big")


class Journal:
    """Results in SQLite, each under the fingerprint of what it was computed from.

    A changed setting changes the fingerprint, so a stale result is never found. Each entry is one
    transaction, so a kill or a full disk costs only the entry being written.
    """

    def __init__(self, path: Path | None) -> None:
        self.path = path
        with self._plain_errors():
            self._database = sqlite3.connect(path or ":memory:", isolation_level=None, timeout=60)
        try:
            self._prepare()
        except BaseException:
            self.close()
            raise

    def get(self, key: str) -> tuple[dict[str, Any], bytes | None] | None:
        """The record and the picture stored under `key`."""
        row = self._execute("SELECT record, picture FROM entries WHERE key = ?", key)
        return None if row is None else (json.loads(row[0]), row[1])

    def put(
        self, key: str, method: str, record: dict[str, Any], picture: bytes | None = None
    ) -> None:
        entry = (key, method, json.dumps(record), picture)
        self._execute("INSERT OR REPLACE INTO entries VALUES (?, ?, ?, ?)", *entry)

    def forget(self, method: str) -> None:
        self._execute("DELETE FROM entries WHERE method = ?", method)

    def close(self) -> None:
        self._database.close()

    def _prepare(self) -> None:
        if self._execute("SELECT count(*) FROM sqlite_master")[0] == 0:
            with self._plain_errors():
                self._database.executescript(f"""
                    BEGIN IMMEDIATE;
                    PRAGMA application_id = {_APPLICATION};
                    PRAGMA user_version = {VERSION};
                    CREATE TABLE IF NOT EXISTS entries
                        (key TEXT PRIMARY KEY, method TEXT, record TEXT, picture BLOB);
                    COMMIT;
                """)
        if self._execute("PRAGMA application_id")[0] != _APPLICATION:
            raise ValueError(f"{self.path} is not the journal of a comparison")
        check_version(self.path, self._execute("PRAGMA user_version")[0], VERSION)
        # Older entries stay as they are; new ones have keys that earlier readers lack.
        self._execute(f"PRAGMA user_version = {VERSION}")

    def _execute(self, statement: str, *values: object) -> Any:
        with self._plain_errors():
            return self._database.execute(statement, values).fetchone()

    @contextmanager
    def _plain_errors(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.OperationalError as error:
            raise OSError(f"{self.path}: {error}; finished cells are kept for a new run") from error
        except sqlite3.DatabaseError as error:
            raise ValueError(f"{self.path}: {error}; start afresh in another folder") from error
