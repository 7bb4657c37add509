"""Hooks for a method that reads a whole body after the stock span has ended.

They take the `Call` off the response, so that a response which the application keeps does not keep
a span alive.
"""

from __future__ import annotations

from .._patching import Function
from .call import CALL


def reading_whole(read: Function) -> Function:
    """Wrap `read` so that an exception from it is reported to the response's `Call.broken_off`."""

    def hook(response: object, *args: object, **kwargs: object) -> object:
        call = vars(response).pop(CALL, None)
        try:
            return read(response, *args, **kwargs)
        except BaseException as exception:
            if call is not None and not isinstance(exception, GeneratorExit):
                call.broken_off(response, exception)
            raise

    return hook


def reading_whole_async(read: Function) -> Function:
    """Do what `reading_whole` does, for a coroutine function."""

    async def hook(response: object, *args: object, **kwargs: object) -> object:
        call = vars(response).pop(CALL, None)
        try:
            return await read(response, *args, **kwargs)
        except BaseException as exception:
            if call is not None and not isinstance(exception, GeneratorExit):
                call.broken_off(response, exception)
            raise

    return hook
