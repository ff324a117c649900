"""Closes cleanly at shutdown, where the server announces it."""

from collections.abc import Awaitable, Callable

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
    except Exception:
        if app_takes_part:
            raise
    # An app without lifespan support, such as Django's, raises or returns at once.
    while not app_takes_part:
        event = (await receive())["type"]
        await close_then_send({"type": f"{event}.complete"})
        if event == "lifespan.shutdown":
            return
