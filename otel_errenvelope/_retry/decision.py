"""Decides whether a failed attempt is sent again, and when. Only policy callbacks have effects."""

from __future__ import annotations

import math
from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple, TypeVar

from .._guard import Guard
from .policy import RetryEvent, RetryPolicy, StopReason

T = TypeVar("T")


class Delivery(Enum):
    """How far a failed attempt got."""

    #: It was turned away before it ran.
    REFUSED = auto()
    #: It may have run.
    UNKNOWN = auto()
    #: The failure may be that of a layer's own write. `is_safe` cannot see it, so is not asked.
    OTHER_WRITE = auto()
    #: It is never to be sent again, whatever the policy says.
    FINAL = auto()


class Situation(NamedTuple):
    """The facts about a failed attempt that `decide` goes by."""

    event: RetryEvent
    delivery: Delivery
    retried_elsewhere: bool
    can_run_twice: bool
    can_replay_body: bool
    max_attempts: int
    #: The longest of the stated wait, the vendor's documented minimum, and another call's hold.
    least_wait: float
    #: The seconds until the deadline.
    time_left: float


def decide(situation: Situation, policy: RetryPolicy) -> float | StopReason:
    """Return the seconds to wait, or the first reason not to retry. The budget is asked later."""
    event = situation.event
    if situation.retried_elsewhere:
        return "sdk_retries"
    if situation.delivery is Delivery.FINAL or not _is_retryable(event, policy):
        return "not_retryable"
    if situation.delivery is not Delivery.REFUSED and not _can_run_twice(situation, policy):
        return "unsafe"
    if not situation.can_replay_body:
        return "body_not_replayable"
    if event.attempt >= situation.max_attempts:
        return "attempts_exhausted"
    if situation.least_wait > policy.max_wait:
        return "wait_too_long"
    delay = max(_backoff(event, policy), jittered(situation.least_wait, policy))
    return delay if delay < situation.time_left else "deadline"


def jittered(stated: float, policy: RetryPolicy) -> float:
    """Return `stated` plus up to 10%, and at most 1 s, so that callers do not return together."""
    return stated and stated + policy.random() * min(1.0, stated / 10)


def run_callback(
    name: str, function: Callable[[RetryEvent], T] | None, event: RetryEvent
) -> T | None:
    """Return `function(event)` for the policy's callback `name`, or None if unset or it raises."""
    if function is not None:
        with Guard(f"running the retry policy's {name}", runs_users_code=True):
            return function(event)
    return None


def _is_retryable(event: RetryEvent, policy: RetryPolicy) -> bool:
    """Return the answer of the policy's `should_retry`, or else our own verdict."""
    answer = run_callback("should_retry", policy.should_retry, event)
    if answer is not None:
        return bool(answer)
    return event.error is None or event.error.retryable


def _can_run_twice(situation: Situation, policy: RetryPolicy) -> bool:
    """Return True if a repeat is safe, by the policy's `is_safe` or else by our own rules."""
    if situation.delivery is Delivery.OTHER_WRITE:
        return False
    answer = run_callback("is_safe", policy.is_safe, situation.event)
    return situation.can_run_twice if answer is None else bool(answer)


def _backoff(event: RetryEvent, policy: RetryPolicy) -> float:
    """Return the seconds from the policy's `backoff`, or else a random exponential backoff."""
    answer = run_callback("backoff", policy.backoff, event)
    if isinstance(answer, int | float) and not math.isnan(answer):
        return max(0.0, answer)
    ceiling = min(policy.max_delay, policy.base_delay * 2.0 ** min(event.attempt - 1, 64))
    return policy.random() * ceiling
