"""Sends exact bytes to an ASGI app, in this process or over a socket."""

import asyncio
import json
from dataclasses import dataclass, field, replace
from urllib.parse import unquote

from signgate import Key, SignatureMiddleware
from signgate.signer import Signer
from signgate.testing import Clock

NOW = 1_790_000_000
KEY = Key("ak_live_1", "c2VjcmV0LWZvci10ZXN0cy1vbmx5", "acc_1", ["read", "write"])
VENDORS = ["fulkruma", "ripllo", "plugipay", "fwallet", "vaults", "fluxa"]


@dataclass(frozen=True)
class Call:
    method: str = "GET"
    target: str = "/items"
    body: bytes = b""
    headers: dict = field(default_factory=dict)
    extra_lines: tuple = ()

    def but(self, **changes):
        return replace(self, **changes)

    def with_header(self, name, value):
        kept = {n: v for n, v in self.headers.items() if n.lower() != name.lower()}
        return self.but(headers=kept if value is None else kept | {name: value})

    def lines(self):
        given = [*self.headers.items(), *self.extra_lines]
        lines = [(n.lower().encode(), v.encode("latin-1")) for n, v in given]
        defaults = [(b"host", b"api.test"), (b"content-length", b"%d" % len(self.body))]
        skip = {name for name, _ in lines}
        skip |= {b"content-length"} if b"transfer-encoding" in skip else set()
        return [line for line in defaults if line[0] not in skip] + lines

    def raw(self):
        head = [f"{self.method} {self.target} HTTP/1.1".encode("latin-1")]
        return b"\r\n".join([*head, *map(b": ".join, self.lines()), b"", self.body])

    def scope(self, **changes):
        path, _, query = self.target.partition("?")
        return {
            "type": "http",
            "http_version": "1.1",
            "method": self.method,
            "scheme": "https",
            "path": unquote(path),
            "raw_path": path.encode("latin-1"),
            "query_string": query.encode("latin-1"),
            "headers": self.lines(),
            "client": ("127.0.0.1", 5000),
            **changes,
        }


def signed(scheme, method="GET", target="/items", body=b"", headers=None, *, key=KEY, **options):
    signer = Signer(scheme, key_id=key.id, secret=key.secret, **options)
    headers = headers or {}
    added = signer.sign(method, f"https://api.test{target}", body, headers)
    return Call(method, target, body, headers | added)


@dataclass
class Answer:
    status: int | None = None
    headers: dict = field(default_factory=dict)
    body: bytes = b""

    @property
    def json(self):
        return json.loads(self.body)

    @property
    def code(self):
        return self.json["error"]["code"]

    @property
    def message(self):
        return self.json["error"]["message"]

    async def send(self, message):
        if "status" in message:
            self.status = message["status"]
            self.headers = {n.decode(): v.decode("latin-1") for n, v in message["headers"]}
        self.body += message.get("body", b"")


def receiving(*messages):
    """A `receive` that gives these, awaiting any that is a function, and then stays connected."""
    pending = list(messages)

    async def receive():
        while pending and callable(pending[0]):
            await pending.pop(0)()
        return pending.pop(0) if pending else await asyncio.Future()

    receive.pending = pending
    return receive


def chunk(body, more=False):
    return {"type": "http.request", "body": body, "more_body": more}


async def send_to(app, call, receive=None, **scope):
    answer = Answer()
    await app(call.scope(**scope), receive or receiving(chunk(call.body)), answer.send)
    return answer


async def over_socket(port, call):
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    try:
        writer.write(call.with_header("Connection", "close").raw())
        head, _, body = (await reader.read()).partition(b"\r\n\r\n")
    finally:
        writer.close()
        await writer.wait_closed()
    first, *lines = head.decode("latin-1").split("\r\n")
    headers = {name.lower(): value for name, _, value in (line.partition(": ") for line in lines)}
    return Answer(int(first.split()[1]), headers, body)


async def respond(send, status=200, body=b"", headers=()):
    await send({"type": "http.response.start", "status": status, "headers": list(headers)})
    await send({"type": "http.response.body", "body": body})


class Guarded:
    """The middleware, a movable clock, and a handler that remembers each of its runs."""

    def __init__(self, scheme="fluxa", handler=None, **options):
        self.scheme = scheme
        self.clock = Clock(NOW)
        self.runs = []
        self.handler = handler
        options = {"store_url": "memory://", "keys": [KEY], "clock": self.clock} | options
        self.app = SignatureMiddleware(self._handle, scheme=scheme, **options)

    async def _handle(self, scope, receive, send):
        self.runs.append(scope.get("auth"))
        if self.handler:
            await self.handler(scope, receive, send)
        else:
            await respond(send, body=b"%d" % len(self.runs))

    def sign(self, *args, scheme=None, **options):
        return signed(scheme or self.scheme, *args, **{"clock": self.clock} | options)

    async def send(self, call, receive=None, **scope):
        return await send_to(self.app, call, receive, **scope)

    async def call(self, *args, **options):
        return await self.send(self.sign(*args, **options))


async def eventually(condition, seconds=15):
    async with asyncio.timeout(seconds):
        while not (result := await condition()):
            await asyncio.sleep(0.03)
    return result
