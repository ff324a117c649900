"""Stops a server that cannot work, and closes cleanly at shutdown."""

import asyncio
import inspect
import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager

from starlette.types import ASGIApp, Message, Receive, Scope, Send


async def run_lifespan(
    app: ASGIApp, scope: Scope, receive: Receive, send: Send, close: Callable[[], Awaitable[None]]
) -> None:
    app_takes_part = False

    async def receive_for_app() -> Message:
        nonlocal app_takes_part
        app_takes_part = True
        return await receive()

    async def close_then_send(message: Message) -> None:
        if message["type"].startswith("lifespan.shutdown"):
            await close()
        await send(message)

    try:
        await app(scope, receive_for_app, close_then_send)
    except ValueError as error:
        if app_takes_part or not _only_declines(error):
            raise
    # The app has no use for lifespan events, but the request log does.
    while not app_takes_part:
        event = (await receive())["type"]
        await close_then_send({"type": f"{event}.complete"})
        if event == "lifespan.shutdown":
            return


def _only_declines(error: ValueError) -> bool:
    """As Django and Channels do. Any other failure is the server's to see."""
    return type(error) is ValueError and (not error.args or "lifespan" in str(error))


def is_built_while_serving() -> bool:
    """Whether Starlette is building its middleware inside the server's first call.

    A server takes an error raised there for an app with no lifespan support, and carries on.
    """
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return False
    frame = inspect.currentframe()
    while frame and frame.f_code.co_name != "build_middleware_stack":
        frame = frame.f_back
    return frame is not None


async def fail_start_up(receive: Receive, send: Send, message: str) -> None:
    try:
        await receive()
    except Exception:  # There is no server to tell.
        logging.getLogger("signgate").critical("%s", message)
    else:
        await send({"type": "lifespan.startup.failed", "message": message})


@asynccontextmanager
async def started(app: ASGIApp) -> AsyncIterator[ASGIApp]:
    """A server's part, for tests: the app between start-up and shutdown, with its state."""
    events: asyncio.Queue[Message] = asyncio.Queue()
    replies: asyncio.Queue[Message | None] = asyncio.Queue()
    state: dict[str, object] = {}
    scope = {"type": "lifespan", "asgi": {"version": "3.0"}, "state": state}
    running = asyncio.ensure_future(app(scope, events.get, replies.put))
    running.add_done_callback(lambda _task: replies.put_nowait(None))

    async def announce(event: str) -> None:
        events.put_nowait({"type": f"lifespan.{event}"})
        reply = None if running.done() else await replies.get()
        if reply is None or reply["type"].endswith("failed") or event == "shutdown":
            await running
        if reply and reply["type"].endswith("failed"):
            raise RuntimeError(f"the app's {event} failed: {reply.get('message', '')}")

    await announce("startup")
    try:
        yield lambda scope, receive, send: app({**scope, "state": {**state}}, receive, send)
    finally:
        await announce("shutdown")
