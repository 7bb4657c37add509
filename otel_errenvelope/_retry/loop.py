"""The retry loop: send a copy of the request, decide, wait, and repeat.

`retry` and `retry_async` have the same steps, so change them together.
"""

from __future__ import annotations

import time
from functools import partial

from .._client_interface import ResponseT
from .._guard import Guard
from .attempt import AnyAttempt, Attempt, enclosing_attempt
from .config import BY_SETTING, RetryConfig
from .retried_call import RetriedCall
from .sender import AsyncSender, Sender, SyncSender


def retry(call: RetriedCall[ResponseT], sender: SyncSender[ResponseT]) -> ResponseT:
    """Send attempts until one is not to be retried. Return its response, or raise its exception.

    Closing the client ends a wait within 0.1 s. The caller then gets the last response, or an
    exception if that response's body was too large or too slow to keep.
    """
    for pause in call.pauses_for_hold():
        time.sleep(pause)
    try:
        while True:
            attempt = call.new_attempt()
            with call.in_one_trace():
                sender.make_attempt(attempt, partial(_send_and_decide, call, sender, attempt))
            if attempt.was_replaced_by_wrapper:
                call.abandon()
            elif attempt.will_be_retried:
                for pause in call.pauses_before_resend(attempt):
                    time.sleep(pause)
                if call.resume(attempt):
                    continue
            return sender.result(attempt)
    except BaseException:
        call.abandon()
        raise


def _send_and_decide(
    call: RetriedCall[ResponseT], sender: SyncSender[ResponseT], attempt: Attempt[ResponseT]
) -> None:
    """Send one attempt, and store its outcome and the decision to retry in `attempt`.

    Close the response unless the caller will get it, and finish the call if no retry follows.
    """
    try:
        try:
            call.begin_sending(attempt)
            try:
                attempt.response = response = sender.send(attempt)
            finally:
                call.end_sending(attempt)
            if tracked := call.track(attempt):
                if tracked.wants_body:
                    tracked.set_rest(sender.client.read_ahead(response, tracked.head.limit))
                attempt.verdict = tracked.verdict()
            if attempt.verdict is None:
                sender.load(response)
        except Exception as exception:
            attempt.exception = exception
        if call.decide(attempt):
            call.ask_budget(attempt)
        if attempt.response is not None and (attempt.will_be_retried or attempt.exception):
            attempt.is_intact = sender.discard(attempt.response, _has_arrived(attempt))
    except BaseException:
        if attempt.response is not None:
            sender.discard(attempt.response, is_whole=False)
        raise
    if not attempt.will_be_retried:
        call.finish(attempt)


async def retry_async(call: RetriedCall[ResponseT], sender: AsyncSender[ResponseT]) -> ResponseT:
    """Do what `retry` does, for an async client."""
    for pause in call.pauses_for_hold():
        await sender.sleep(pause)
    try:
        while True:
            attempt = call.new_attempt()
            with call.in_one_trace():
                await _send_and_decide_async(call, sender, attempt)
            if attempt.will_be_retried:
                for pause in call.pauses_before_resend(attempt):
                    await sender.sleep(pause)
                if call.resume(attempt):
                    continue
            return attempt.result()
    except GeneratorExit:
        raise  # The garbage collector is closing the task, and nothing may be recorded from there.
    except BaseException:
        call.abandon()
        raise


async def _send_and_decide_async(
    call: RetriedCall[ResponseT], sender: AsyncSender[ResponseT], attempt: Attempt[ResponseT]
) -> None:
    """Do what `_send_and_decide` does, for an async client."""
    try:
        try:
            call.begin_sending(attempt)
            try:
                attempt.response = response = await sender.send(attempt)
            finally:
                call.end_sending(attempt)
            if tracked := call.track(attempt):
                if tracked.wants_body:
                    limit = tracked.head.limit
                    tracked.set_rest(await sender.client.read_ahead_async(response, limit))
                attempt.verdict = tracked.verdict()
            if attempt.verdict is None:
                await sender.load(response)
        except Exception as exception:
            attempt.exception = exception
        if call.decide(attempt):
            await call.ask_budget_async(attempt)
        if attempt.response is not None and (attempt.will_be_retried or attempt.exception):
            attempt.is_intact = await sender.discard(attempt.response, _has_arrived(attempt))
    except GeneratorExit:
        raise  # A coroutine that is being collected must not await anything.
    except BaseException:
        if attempt.response is not None:
            await sender.discard(attempt.response, is_whole=False)
        raise
    if not attempt.will_be_retried:
        call.finish(attempt)


def _has_arrived(attempt: AnyAttempt) -> bool:
    """Return True if the whole body of the attempt's error response has been received."""
    return attempt.verdict is not None and attempt.verdict.arrived


@Guard("preparing to retry")
def start(config: RetryConfig, sender: Sender[ResponseT]) -> RetriedCall[ResponseT] | None:
    """Return a new `RetriedCall` for the request, or None if it is to be sent once, unchanged.

    If two of our loops meet on one request, only the outer one retries, unless that one comes from
    the `retry` setting and the inner one from code. If a layer forwards a new request to another
    retrying client, only the inner loop retries, within the outer policy's attempts. We miss that
    if the layer rebuilds both request and response, and sends from a thread without the context.
    """
    outer = enclosing_attempt(sender.request)
    # Another client's new request, such as one for a token, is a call of its own. A mounted adapter
    # or transport cannot tell such a request from the outer one, rewritten by a layer in between.
    if outer is not None and (config.is_mounted or outer.is_copy(sender.request)):
        if not outer.is_by_setting or config is BY_SETTING:
            return None
        outer.is_left_to_inner_loop = True
    return RetriedCall(config, sender, outer)
