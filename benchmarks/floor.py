"""The least that any middleware must do for a signed, single-use, counted `fulkruma` request.

One MAC, one shared call to Redis and three response headers. It looks up no stored key, handles no
fault and takes no other format, so it is a yardstick and no product.
"""

import asyncio
import hashlib
import hmac
import itertools
import os
import re
import time
from urllib.parse import urlsplit

import hiredis
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.hmac import HMAC

from benchmarks.common import KEYS

_read_authorization = re.compile(rb"\S+ keyId=(\w+), scope=\*, signature=(\w{64})").fullmatch
_SCRIPT = b"""
local fresh, stamps = {}, {}
for n = 1, #ARGV[2] / 16 do
  fresh[n] = redis.call('SET', ARGV[2]:sub(n * 16 - 15, n * 16), 1, 'NX', 'PX', 330000) and 1 or 0
  stamps[n] = ARGV[1]
end
redis.call('RPUSH', 'floor', unpack(stamps))
redis.call('PEXPIRE', 'floor', 60000)
return fresh
"""
_BY_HASH = b"EVALSHA", hashlib.sha1(_SCRIPT).hexdigest()


class _Spender(asyncio.Protocol):
    """Whatever arrives during one call to Redis goes together in the next."""

    def connection_made(self, transport):
        self._write, self._replies = transport.write, hiredis.Reader()
        self._loop, self._command = asyncio.get_running_loop(), (b"EVAL", _SCRIPT)
        self._ids, self._queued, self._sent = [], [], None

    def spend(self, replay_id):
        if self._sent is None and not self._ids:
            self._loop.call_soon(self._send)
        self._ids.append(replay_id)
        self._queued.append(answer := self._loop.create_future())
        return answer

    def _send(self):
        arguments = 0, int(time.time() * 1000), b"".join(self._ids)
        self._write(hiredis.pack_command((*self._command, *arguments)))
        self._command, self._ids, self._queued, self._sent = _BY_HASH, [], [], self._queued

    def data_received(self, data):
        self._replies.feed(data)
        if reply := self._replies.gets():
            for answer, is_fresh in zip(self._sent, reply, strict=True):
                answer.set_result(is_fresh)
            self._sent = None
            if self._ids:
                self._send()


class Floor:
    def __init__(self, app):
        self._app, self._serial = app, itertools.count()
        self._macs = {key.id.encode(): HMAC(key.secret.encode(), SHA256()) for key in KEYS}

    async def __call__(self, scope, receive, send):
        if scope["type"] == "lifespan":
            redis = urlsplit(os.environ["SIGNGATE_STORE_URL"])
            loop = asyncio.get_running_loop()
            _, self._spender = await loop.create_connection(_Spender, redis.hostname, redis.port)
            return await self._app(scope, receive, send)

        headers, first = dict(scope["headers"]), await receive()
        key_id, signature = _read_authorization(headers[b"authorization"]).groups()
        signed_at = headers[b"x-fulkruma-timestamp"]
        body_hash = hashlib.sha256(first["body"]).hexdigest().encode()
        mac = self._macs[key_id].copy()
        mac.update(b"\n".join((scope["method"].encode(), scope["raw_path"], signed_at, body_hash)))
        expected = mac.finalize()
        assert abs(time.time() - int(signed_at)) <= 300
        assert hmac.compare_digest(expected, bytes.fromhex(signature.decode()))
        assert await self._spender.spend(hashlib.sha256(key_id + expected).digest()[:16])
        added = [
            (b"x-request-id", b"req_%024x" % next(self._serial)),
            (b"x-ratelimit-limit", b"1000000"),
            (b"x-ratelimit-remaining", b"%d" % 999_999),
        ]

        async def replay_body():
            return first

        def add_headers(message):
            if message["type"] == "http.response.start":
                message = {**message, "headers": [*message["headers"], *added]}
            return send(message)

        return await self._app(scope, replay_body, add_headers)
