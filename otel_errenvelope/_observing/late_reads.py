"""Hooks for a method that reads a whole body once the stock span has ended, in case that fails.

They take the call off the response, so that one which the application keeps does not keep a span.
"""

from __future__ import annotations

from .._patching import Function
from .call import CALL


def reading_whole(read: Function) -> Function:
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
    async def hook(response: object, *args: object, **kwargs: object) -> object:
        call = vars(response).pop(CALL, None)
        try:
            return await read(response, *args, **kwargs)
        except BaseException as exception:
            if call is not None and not isinstance(exception, GeneratorExit):
                call.broken_off(response, exception)
            raise

    return hook
