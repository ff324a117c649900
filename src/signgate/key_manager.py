"""The lifecycle of stored keys."""

import asyncio
import base64
import dataclasses
import getpass
import json
import os
import secrets
from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Self, Unpack

from signgate.errors import (
    ConfigurationError,
    KeyConflictError,
    KeyNotFoundError,
    unknown_choice,
)
from signgate.helpers.moments import to_iso
from signgate.keys.key import FIELD_NAMES, Key, has_passed, secret_hashes
from signgate.keys.labels import labels_of
from signgate.keys.sealing import Sealer
from signgate.schemes.base import BaseScheme
from signgate.schemes.loading import SchemeLike, check_fit, resolve_scheme
from signgate.settings import StoreOptions, known_schemes, settings_from
from signgate.stores.backend import Backend
from signgate.stores.interface import KeyQuery, KeyWrite, LogAppend, StoredKey

TRAIL_ENTRIES = 1_000_000
TRAIL_AGE_MS = 400 * 86_400_000

_PAGE = 200
_ATTEMPTS = 100
_MANAGED = {"id", "secret", "status", "created_at", "previous_secret", "previous_secret_expires_at"}
_CREATABLE = set(FIELD_NAMES) - _MANAGED
_EDITABLE = _CREATABLE - {"mode", "environment"}


@dataclass(frozen=True, slots=True)
class IssuedKey:
    """A key with its new secret. This is the only time that the secret is handed out."""

    key: Key
    secret: str = field(repr=False)

    @property
    def id(self) -> str:
        return self.key.id


class KeyManager:
    """Creates and changes stored keys. It takes the middleware's store options.

    Each change is recorded in the audit trail under `actor`: by default, the system user.
    """

    def __init__(self, *, actor: str | None = None, **options: Unpack[StoreOptions]) -> None:
        backend = Backend(settings_from(options, StoreOptions.__annotations__), options)
        self._attach(backend, actor or system_actor("python"))

    @classmethod
    def _using(cls, backend: Backend, actor: str) -> Self:
        manager = cls.__new__(cls)
        manager._attach(backend, actor)
        return manager

    def _attach(self, backend: Backend, actor: str) -> None:
        backend.require_master_key()
        self._backend = backend
        self._actor = actor

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_exception: object) -> None:
        await self.aclose()

    async def aclose(self) -> None:
        await self._backend.store.aclose()

    async def create(self, *, scheme: SchemeLike, **fields: Any) -> IssuedKey:
        """Mint a key with the scheme's prefixes. `fields` are those of `Key`."""
        _check_names(fields, _CREATABLE)
        resolved = resolve_scheme(scheme)
        fields["environment"] = fields.get("environment") or "live"
        prefix = resolved.key_prefix.replace("{environment}", str(fields["environment"]))
        suffix = secrets.token_hex(10)
        secret = _mint_secret(resolved)
        key = Key(
            prefix + (suffix.upper() if prefix.isupper() else suffix),
            secret,
            scheme=resolved.name,
            created_at=self._backend.clock(),
            **fields,
        )
        check_fit(key, resolved)
        if has_passed(key.expires_at, self._backend.clock()):
            raise ConfigurationError("expires_at: is in the past")
        await self._add([key], "create")
        return IssuedKey(key, secret)

    async def add(self, keys: Iterable[Key]) -> None:
        """Store keys that already exist elsewhere: all of them, or none."""
        now = self._backend.clock()
        dated = [dataclasses.replace(key, created_at=key.created_at or now) for key in keys]
        await self._add(dated, "import")

    async def get(self, key_id: str) -> Key:
        return self._open(await self._stored(key_id))

    async def last_used_at(self, key_id: str) -> float | None:
        """Unix seconds, accurate to a minute."""
        return _seconds((await self._stored(key_id)).last_used)

    async def list(self, *, account_id: str | None = None) -> Sequence[Key]:
        return [key for key, _ in await self._list_with_last_use(account_id)]

    async def edit(self, key_id: str, **changes: Any) -> Key:
        _check_names(changes, _EDITABLE)
        return await self._change(key_id, "edit", lambda key: dataclasses.replace(key, **changes))

    async def disable(self, key_id: str) -> Key:
        return await self._set_status(key_id, "disable", "disabled")

    async def enable(self, key_id: str) -> Key:
        return await self._set_status(key_id, "enable", "active")

    async def revoke(self, key_id: str) -> Key:
        """For good: nothing changes a revoked key again."""
        return await self._set_status(key_id, "revoke", "revoked")

    async def rotate(
        self, key_id: str, *, grace: float = 86400, scheme: SchemeLike | None = None
    ) -> IssuedKey:
        """Give the key a new secret. The old one still verifies for `grace` seconds.

        Pass `scheme` if it is neither a preset nor in the settings, to give the secret its form.
        """
        return await self._rotate(key_id, grace, scheme, lambda _key: None)

    async def reseal(self) -> int:
        """Seal every key with the newest master key. If interrupted, run it again."""
        count = 0
        async for stored in self._scan("all"):
            if not self._backend.sealer().is_current(stored.sealed):
                await self._change(stored.id, "reseal", lambda key: key)
                count += 1
        return count

    async def export(self) -> bytes:
        """Every key, still sealed, for `restore`."""
        records = {
            stored.id: base64.b64encode(stored.sealed).decode()
            async for stored in self._scan("all")
        }
        return json.dumps({"signgate_export": 1, "keys": records}, indent=1).encode() + b"\n"

    async def restore(self, exported: bytes) -> int:
        """Add the exported keys that this store lacks, and return how many.

        A key that is already here stays as it is, unless the export has it revoked. So neither an
        old export nor an old store undoes a revocation.
        """
        keys = [self._open(stored) for stored in _read_export(exported)]
        present = set(await self._taken_ids(keys))
        await self._add([key for key in keys if key.id not in present], "restore")
        for key in keys:
            if key.id in present and key.status == "revoked":
                await self.revoke(key.id)
        return len(keys) - len(present)

    async def _taken_ids(self, keys: Sequence[Key]) -> Sequence[str]:
        find, taken = self._backend.store.find_keys, []
        for start in range(0, len(keys), _PAGE):
            page = [find(KeyQuery(f"id:{key.id}")) for key in keys[start : start + _PAGE]]
            taken += [one.id for found in await asyncio.gather(*page) for one in found]
        return taken

    async def _refuse_taken_ids(self, keys: Sequence[Key]) -> None:
        if taken := await self._taken_ids(keys):
            more = f" and {len(taken) - 20} more" if len(taken) > 20 else ""
            raise KeyConflictError(
                f"nothing was stored, since this already exists: {', '.join(taken[:20])}{more}"
            )

    async def _rotate(
        self, key_id: str, grace: float, scheme: SchemeLike | None, check: Callable[[Key], None]
    ) -> IssuedKey:
        if not 0 <= grace <= 366 * 86400:
            raise ConfigurationError("grace: must be from 0 seconds to a year")
        if scheme is None:
            bound = (await self.get(key_id)).scheme
            secret = _mint_secret(known_schemes(self._backend.settings).get(bound or ""))
        else:
            secret = _mint_secret(resolve_scheme(scheme))
        until = self._backend.clock() + grace

        def rotate(key: Key) -> Key:
            check(key)
            return dataclasses.replace(
                key,
                secret=secret,
                previous_secret=key.secret if grace else None,
                previous_secret_expires_at=until if grace else None,
            )

        return IssuedKey(await self._change(key_id, "rotate", rotate), secret)

    async def _list_with_last_use(
        self, account_id: str | None
    ) -> Sequence[tuple[Key, float | None]]:
        label = "all" if account_id is None else f"account:{account_id}"
        return [(self._open(one), _seconds(one.last_used)) async for one in self._scan(label)]

    async def _set_status(self, key_id: str, action: str, status: Any) -> Key:
        return await self._change(
            key_id, action, lambda key: dataclasses.replace(key, status=status)
        )

    async def _change(self, key_id: str, action: str, change: Callable[[Key], Key]) -> Key:
        """Compare and swap, so that a change is never made to a stale copy."""
        for _ in range(_ATTEMPTS):
            stored = await self._stored(key_id)
            old = self._open(stored)
            if old.status == "revoked" and action not in ("revoke", "reseal"):
                raise KeyConflictError(f"key {key_id} is revoked, and cannot be changed")
            new = change(old)
            if new == old and action != "reseal":
                return old
            sealed = self._backend.sealer().seal(new)
            write = KeyWrite(key_id, sealed, labels_of(new), stored.sealed, labels_of(old))
            changed = [name for name in FIELD_NAMES if getattr(old, name) != getattr(new, name)]
            if await self._write([write], [self._trail_line(action, new, changed)]):
                return new
        raise KeyConflictError(f"key {key_id} is being changed by others; try again")

    async def _add(self, keys: Sequence[Key], action: str) -> None:
        if not keys:
            return
        seen: set[str] = set()
        for key in keys:
            hashes = [f"bearer:{one}" for one in secret_hashes(key)]
            taken = [await self._backend.store.find_keys(KeyQuery(label)) for label in hashes]
            if key.id in seen:
                raise KeyConflictError(f"key {key.id} is given twice")
            if any(taken) or seen.intersection(hashes):
                raise KeyConflictError(
                    f"bearer key {key.id} is already there, or shares its secret"
                )
            seen.update([key.id, *hashes])
        sealer = await self._sealer_for_new_keys()
        writes = [KeyWrite(key.id, sealer.seal(key), labels_of(key)) for key in keys]
        if not await self._write(writes, [self._trail_line(action, key, []) for key in keys]):
            await self._refuse_taken_ids(keys)
            raise KeyConflictError("the keys changed meanwhile; nothing was stored")

    async def _sealer_for_new_keys(self) -> Sealer:
        # A key sealed with the wrong master key would be minted, handed out, and never work.
        samples = await self._backend.store.find_keys(KeyQuery("all"))
        for sample in samples:
            self._open(sample)
        return self._backend.sealer(create=not samples)

    async def _write(self, writes: Sequence[KeyWrite], lines: Sequence[str]) -> bool:
        trail = LogAppend("changes", lines, self._backend.now_ms(), TRAIL_ENTRIES, TRAIL_AGE_MS)
        try:
            return await self._backend.store.write_keys(writes, trail)
        finally:
            self._backend.key_changes += 1

    def _trail_line(self, action: str, key: Key, changed: Sequence[str]) -> str:
        return json.dumps(
            {
                "time": to_iso(self._backend.clock(), "milliseconds"),
                "action": action,
                "key_id": key.id,
                "account_id": key.account_id,
                "by": self._actor,
                "fields": changed,
            }
        )

    async def _stored(self, key_id: str) -> StoredKey:
        usable = key_id.isascii() and key_id.isprintable()
        found = await self._backend.store.find_keys(KeyQuery(f"id:{key_id}")) if usable else []
        if not found:
            raise KeyNotFoundError("there is no key with this id")
        return found[0]

    async def _scan(self, label: str) -> AsyncIterator[StoredKey]:
        after = ""
        while page := await self._backend.store.find_keys(KeyQuery(label, after, _PAGE)):
            for stored in page:
                yield stored
            after = page[-1].id

    def _open(self, stored: StoredKey) -> Key:
        return self._backend.sealer().open(stored.id, stored.sealed)


def _check_names(given: Iterable[str], allowed: set[str]) -> None:
    for name in given:
        if name not in allowed:
            raise unknown_choice("the field", name, allowed)


def _mint_secret(scheme: BaseScheme | None) -> str:
    if scheme is None:
        return secrets.token_hex(32)  # With no prefix, this is valid base64 as well.
    if scheme.secret_encoding == "base64":
        return scheme.secret_prefix + base64.b64encode(os.urandom(32)).decode()
    return scheme.secret_prefix + secrets.token_hex(32)


def _seconds(milliseconds: int | None) -> float | None:
    return None if milliseconds is None else milliseconds / 1000


def system_actor(through: str) -> str:
    try:
        return f"{through}:{getpass.getuser()}"
    except (OSError, KeyError):
        return f"{through}:unknown"


def _read_export(exported: bytes) -> list[StoredKey]:
    try:
        document = json.loads(exported)
        if document["signgate_export"] != 1:
            raise ConfigurationError("this export comes from a newer signgate")
        return [
            StoredKey(key_id, base64.b64decode(sealed, validate=True))
            for key_id, sealed in document["keys"].items()
        ]
    except ConfigurationError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError):
        raise ConfigurationError(
            "this is not a complete file from `signgate keys export`"
        ) from None
