"""Keeps secrets out of tracebacks, whose frames' locals error trackers send along."""

import inspect
import traceback
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

from signgate.errors import SigngateError

F = TypeVar("F", bound=Callable[..., Any])
E = TypeVar("E", bound=SigngateError)


def concealing(function: F) -> F:
    """For what users call with a secret. Whatever it raises leaves with no frame that holds one."""

    def call(*args: Any, **kwargs: Any) -> Any:
        try:
            return function(*args, **kwargs)
        except BaseException as error:
            del args, kwargs
            conceal(error)
            raise

    async def call_async(*args: Any, **kwargs: Any) -> Any:
        try:
            return await function(*args, **kwargs)
        except BaseException as error:
            del args, kwargs
            conceal(error)
            raise

    return cast(F, wraps(function)(call_async if inspect.iscoroutinefunction(function) else call))


def stripped(error: E) -> E:
    """The error, without its frames or the errors that led to it."""
    error.__traceback__ = error.__context__ = error.__cause__ = None
    return error


def conceal(error: BaseException) -> None:
    if isinstance(error, SigngateError):
        stripped(error)  # Its message says it all.
        return
    chain: list[BaseException] = [error]
    for one in chain:
        traceback.clear_frames(one.__traceback__)
        chain += [e for e in (one.__cause__, one.__context__) if e is not None and e not in chain]
