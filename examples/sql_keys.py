"""Keys that live in the app's own SQL database, with their secrets encrypted.

A signature cannot be checked against a hash, so the secret must be recoverable. Keep the
encryption key away from the database. Any driver will do in place of sqlite3.
"""

import asyncio
import sqlite3
from contextlib import closing

from cryptography.fernet import Fernet
from fastapi import FastAPI

from signgate import Key, SignatureMiddleware
from signgate.fastapi import Auth

SCHEMA = """
CREATE TABLE api_keys (
    id TEXT PRIMARY KEY,
    encrypted_secret BLOB NOT NULL,
    account_id TEXT NOT NULL,
    scopes TEXT NOT NULL,
    revoked INTEGER NOT NULL DEFAULT 0
)
"""


class SqlKeys:
    def __init__(self, database: str, encryption_key: bytes) -> None:
        self._database = database
        self._fernet = Fernet(encryption_key)

    async def get(self, key_id: str) -> Key | None:
        return await asyncio.to_thread(self._read, key_id)

    def _read(self, key_id: str) -> Key | None:
        # The id comes from a stranger's header, so it is only ever a bound parameter.
        query = (
            "SELECT id, encrypted_secret, account_id, scopes, revoked FROM api_keys WHERE id = ?"
        )
        with closing(sqlite3.connect(self._database)) as connection:
            row = connection.execute(query, (key_id,)).fetchone()
        if row is None:
            return None
        stored_id, encrypted_secret, account_id, scopes, revoked = row
        return Key(
            id=stored_id,
            secret=self._fernet.decrypt(encrypted_secret).decode(),
            account_id=account_id,
            scopes=scopes.split(),
            status="revoked" if revoked else "active",
        )


def create_app(database: str, encryption_key: bytes, host: str) -> FastAPI:
    app, keys = FastAPI(), SqlKeys(database, encryption_key)
    app.add_middleware(SignatureMiddleware, scheme="rfc9421", authorities=[host], keys=keys)

    @app.get("/balance")
    async def balance(auth: Auth):
        return {"account": auth.account_id, "test_mode": auth.test_mode}

    return app
