"""Keeps secrets out of tracebacks, whose frames' locals error trackers send along."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

from signgate.errors import SigngateError

F = TypeVar("F", bound=Callable[..., Any])


def concealing(function: F) -> F:
    """For what users call with a secret. Its errors leave with no frame that held one."""

    def call(*args: Any, **kwargs: Any) -> Any:
        try:
            return function(*args, **kwargs)
        except SigngateError as error:
            del args, kwargs
            failure = stripped(error)
        raise failure

    async def call_async(*args: Any, **kwargs: Any) -> Any:
        try:
            return await function(*args, **kwargs)
        except SigngateError as error:
            del args, kwargs
            failure = stripped(error)
        raise failure

    return cast(F, wraps(function)(call_async if inspect.iscoroutinefunction(function) else call))


def stripped(error: SigngateError) -> SigngateError:
    """The error, without its frames or the errors that led to it."""
    error.__traceback__ = error.__context__ = error.__cause__ = None
    return error
