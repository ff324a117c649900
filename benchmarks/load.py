"""Sends a server a short slice of distinct requests, signed ahead, and times it."""

import itertools
import selectors
import socket
import time

from benchmarks.common import KEYS, PATH, payment
from signgate.signer import Signer
from tests.support.calls import Call

_serial = itertools.count()


class Load:
    def __init__(
        self, stack, server, scheme="fulkruma", idempotent=False, connections=64, keys=KEYS
    ):
        self._server, self._idempotent = server, idempotent
        self._signers = [Signer(scheme, key_id=key.id, secret=key.secret) for key in keys]
        self._selector = stack.enter_context(selectors.DefaultSelector())
        self._sockets = [
            stack.enter_context(socket.create_connection(("127.0.0.1", server.port)))
            for _ in range(connections)
        ]
        for one in self._sockets:
            self._selector.register(one, selectors.EVENT_READ)

    def _request(self, number):
        body, headers = payment(number), {"Content-Type": "application/json"}
        if self._idempotent:
            headers["Idempotency-Key"] = f"idem_{number}"
        signer = self._signers[number % len(self._signers)]
        headers |= signer.sign("POST", f"http://api.test{PATH}", body, headers)
        return Call("POST", PATH, body, headers).raw()

    def seconds_each(self, count):
        unsent = [*map(self._request, itertools.islice(_serial, count))]
        unanswered, started = count, time.perf_counter()
        for one in self._sockets:
            one.sendall(unsent.pop())
        while unanswered:
            ready = self._selector.select(30)
            assert ready, f"no answer\n{self._server.log.read_text()}"
            for key, _ in ready:
                data = key.fileobj.recv(8192)
                if not data or (data.startswith(b"HTTP/") and not data.startswith(b"HTTP/1.1 200")):
                    raise SystemExit(f"Not a 200: {data}\n{self._server.log.read_text()}")
                if data.endswith(b"}"):
                    unanswered -= 1
                    if unsent:
                        key.fileobj.sendall(unsent.pop())
        return (time.perf_counter() - started) / count
