"""Gets what is at a key's URL, in a thread of its own and within bounds.

Only https is used, and no redirect is followed: a certificate is trusted for where it came from.
"""

import asyncio
import http.client
import inspect
import socket
import ssl
import threading
from collections.abc import Awaitable
from contextlib import closing, suppress
from urllib.parse import urlsplit

from signgate.settings import KeyFetcher

FETCH_SECONDS = 5
MAX_DOCUMENT_BYTES = 2**17


class FetchError(Exception):
    """Its message is safe to log."""


def fetch(url: str, fetch_key: KeyFetcher | None, loop: asyncio.AbstractEventLoop | None) -> bytes:
    """Blocks. An async `fetch_key` runs on `loop`, where the app's connections are."""
    try:
        document: object = (fetch_key or download)(url)
        if inspect.isawaitable(document):
            if loop is None:
                getattr(document, "close", bool)()
                raise FetchError("verify cannot await. Give it a plain function as fetch_key")
            work = asyncio.run_coroutine_threadsafe(_in_time(document), loop)
            document = work.result(FETCH_SECONDS + 1)  # The loop may have stopped.
    except FetchError:
        raise
    except BaseException as error:
        # Only the type: the message of the app's own client may quote a proxy's password.
        detail = "" if fetch_key else f": {ascii(str(error))[:200]}"
        raise FetchError(
            f"{'fetch_key' if fetch_key else 'it'} raised {type(error).__name__}{detail}"
        ) from None
    if not isinstance(document, bytes | bytearray | str):
        raise FetchError(f"fetch_key returned a {type(document).__name__}, and not bytes")
    if len(document) > MAX_DOCUMENT_BYTES:
        raise FetchError(f"the answer has more than {MAX_DOCUMENT_BYTES} bytes")
    return document.encode(errors="replace") if isinstance(document, str) else bytes(document)


async def _in_time(work: Awaitable[object]) -> object:
    async with asyncio.timeout(FETCH_SECONDS):
        return await work


def download(url: str) -> bytes:
    """`http.client` follows no redirect, uses no proxy and decompresses nothing."""
    parts = urlsplit(url)
    connection = http.client.HTTPSConnection(
        parts.netloc, timeout=FETCH_SECONDS, context=ssl.create_default_context()
    )
    # A socket's timeout starts again with each byte, so a slow server must be cut off.
    sockets: list[socket.socket] = []
    deadline = threading.Timer(FETCH_SECONDS, _cut_off, [sockets])
    deadline.daemon = True
    deadline.start()
    try:
        connection.connect()
        sockets.append(connection.sock)
        if deadline.is_alive():
            connection.request(
                "GET",
                parts.path + (parts.query and f"?{parts.query}"),
                None,
                {"User-Agent": "signgate"},
            )
            with closing(connection.getresponse()) as response:
                if response.status != 200:
                    raise FetchError(f"the answer has the status {response.status}")
                document = response.read(MAX_DOCUMENT_BYTES + 1)
        if not deadline.is_alive():
            raise FetchError(f"it took more than {FETCH_SECONDS} s")
        return document
    finally:
        deadline.cancel()
        connection.close()


def _cut_off(sockets: list[socket.socket]) -> None:
    for one in sockets:
        with suppress(OSError):
            socket.socket.shutdown(one, socket.SHUT_RDWR)  # Below TLS, which another thread is in.
