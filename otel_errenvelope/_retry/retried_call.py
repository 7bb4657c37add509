"""The state of one retried request, and the steps that the loops in `loop` take on it."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Generic

from .. import _state, _url
from .._client_interface import ResponseT
from .._decoding.credentials import named_credentials
from .._decoding.in_2xx import successes
from .._guard import Guard
from .._model import Category
from .._observing import expectations, resends
from .._observing.tracking import TrackedResponse, track
from .._profiles import resend_rules
from .._telemetry.contrib import is_instrumentation_enabled
from . import decision, layers, pacing, safety, warning
from .attempt import CHALLENGES, AnyAttempt, Attempt, note_failed
from .config import BY_SETTING, RetryConfig
from .policy import RetryEvent, StopReason
from .sender import Sender
from .spans import AttemptSpans

# After these statuses the client or its auth handler sends the caller's request once more. That
# request needs our idempotency key too, since an earlier attempt may have run.
_SENT_ON = (307, 308, *CHALLENGES)
# The seconds between checks for a closed client during a wait. No library announces its closing.
_SLICE = 0.1

_BUDGET = Guard("running the retry policy's budget", runs_users_code=True)


class RetriedCall(Generic[ResponseT]):
    """One request's state between attempts, and the steps that the two loops share, in order."""

    #: The number of the attempt that is under way or, during a wait, of the one that failed.
    number = 1
    #: The idempotency key that we add to every attempt.
    key: Mapping[str, str] = {}
    #: The attempt that has yet to be recorded.
    _attempt: Attempt[ResponseT] | None = None
    _has_sent = False
    #: The budget tokens spent on resends so far, which a success gives back.
    _tokens_taken = 0
    #: Whether a token has been taken for the next attempt.
    _has_token = False
    _hold_key: str | None = None
    #: Counts the resend of the last attempt that failed.
    _resend: resends.Resend | None = None
    #: `resends.last_attempt` from before the current attempt, whose failure is another call's.
    _earlier_attempt: resends.LastAttempt | None = None
    _skipped_seconds = 0.0
    _spans: AttemptSpans | None = None

    def __init__(
        self, config: RetryConfig, sender: Sender[ResponseT], outer: AnyAttempt | None
    ) -> None:
        self._config, self._sender, self._outer = config, sender, outer
        self._began = time.monotonic()
        self._settings = settings = config.settings()
        self._policy = policy = config.policy(settings)
        self._origin = origin = settings.registry.origin(sender.url)
        self._pacing = pacing.current(policy.store or settings.retry_store)
        self._max_attempts = policy.max_attempts
        if outer is not None and not outer.is_by_setting:
            self._max_attempts = min(policy.max_attempts, outer.attempts_left)
        if sender.method != "GET":
            profile = origin.profile(sender.url)
            key = safety.new_key(profile, sender.method, sender.url, sender.headers)
            if key and not self._is_left_to_sdk():
                self.key = key
        if policy.share_rate_limits:
            sent = named_credentials(sender.url, sender.headers.items())
            self._hold_key = pacing.hold_key(origin.address, sent)
        if (active := _state.active) is not None and is_instrumentation_enabled():
            library = sender.client.library
            self._spans = AttemptSpans(active.recorder, origin, library, sender.request)

    def go_on_from(self, earlier: RetriedCall[ResponseT], is_same_request: bool) -> None:
        """Continue the attempt count, deadline, tokens and trace of `earlier`.

        httpx needs this when its auth flow is started again to sign a resend.
        """
        self.number, self._resend = earlier.number, earlier._resend
        self._began, self._skipped_seconds = earlier._began, earlier._skipped_seconds
        if is_same_request and earlier.key:
            self.key = earlier.key
        if self._origin.address == earlier._origin.address:
            self._tokens_taken, earlier._tokens_taken = earlier._tokens_taken, 0
        if self._spans is not None and earlier._spans is not None:
            self._spans.root = earlier._spans.root

    def pauses_for_hold(self) -> Iterator[float]:
        """Yield the sleeps before the first attempt, if a shared rate limit holds this call."""
        if self._hold_key is None or self.number > 1:
            return
        held, policy = self._held_for(), self._policy
        wait = decision.jittered(held, policy)
        # If the hold is too long to wait for, send at once and let the vendor answer.
        if 0 < held <= policy.max_wait and wait < min(policy.deadline, self._sender.time_left()):
            yield from self._pauses(wait)
            if self._sender.is_closed():
                raise self._sender.closed_error()

    def new_attempt(self) -> Attempt[ResponseT]:
        """Have the sender copy the request, and return the `Attempt` for that copy."""
        sender, spans = self._sender, self._spans
        sender.make_copy(is_resend=self._has_sent)
        self._has_sent = True
        attempts_left = self._max_attempts - self.number + 1
        on_call = spans.keep_current_span if spans is not None else None
        is_by_setting = self._config is BY_SETTING
        self._attempt = Attempt(is_by_setting, attempts_left, self._outer, sender.is_copy, on_call)
        return self._attempt

    def in_one_trace(self) -> AbstractContextManager[None]:
        """Return a context manager that puts a parentless resend in the first attempt's trace."""
        spans = self._spans
        return nullcontext() if spans is None or spans.root is None else spans.in_first_trace()

    def begin_sending(self, attempt: Attempt[ResponseT]) -> None:
        """Add our idempotency key to the copy, and start to watch and time what is sent."""
        sender = self._sender
        watched = None if sender.is_plain or sender.notes_own_sends else sender.client.library.name
        attempt.is_layered = not sender.is_plain
        if watched is not None:
            sender.hook_lowest_sends()
        if self.number > 1:
            resends.note_own_loop()
        self._earlier_attempt = resends.last_attempt.get()
        attempt.open(sender.copy_with(self.key), watched)
        if self._spans is not None:
            self._spans.begin()

    def end_sending(self, attempt: Attempt[ResponseT]) -> None:
        """Stop watching and timing the attempt, and count it if it was a resend."""
        attempt.close()
        if self._resend is not None:
            self._resend.note_repeat()
        if self._spans is not None:
            self._spans.end()

    @Guard("looking at an attempt")
    def track(self, attempt: Attempt[ResponseT]) -> TrackedResponse | None:
        """Set and return `attempt.tracked` if the response may be an error, else return None."""
        sender, response = self._sender, attempt.response
        if response is None or attempt.is_left_to_inner_loop:
            return None
        view = sender.client.view(response)
        if not isinstance(view.status, int):
            return None  # It is a mock.
        is_left_to_caller = view.status < 400 and sender.is_streamed
        may_be_error = not is_left_to_caller and successes.may_be_error(
            self._settings, sender.method, sender.url, view.status
        )
        if may_be_error or self.number > 1:
            tracked = track(sender.client, response, self._settings, attempt.request, view)
            tracked.attempt = self.number
            attempt.tracked = tracked if may_be_error else None
        return attempt.tracked

    def decide(self, attempt: Attempt[ResponseT]) -> bool:
        """Return True if the attempt failed and is to be retried, provided that the budget agrees.

        For a failure, set `attempt.event`, with either the delay or the stop reason.
        """
        has_failed = attempt.exception is not None or attempt.verdict is not None
        if not has_failed or attempt.is_left_to_inner_loop:
            return False
        with Guard("deciding on a retry"):
            self._note_failure(attempt)
            situation = self._situation(attempt)
            answer = decision.decide(situation, self._policy)
            # `on_retry` and `on_give_up` tend to log the event, so its URL is masked.
            event = replace(situation.event, url=_url.loggable(self._sender.url))
            if isinstance(answer, str):
                attempt.event = replace(event, stop_reason=answer)
            else:
                attempt.event = replace(event, delay=answer)
                return True
        return False

    def ask_budget(self, attempt: Attempt[ResponseT]) -> None:
        """Take a budget token for the retry if it needs one, and set `attempt.will_be_retried`."""
        if self._policy.budget is not None:
            with _BUDGET:
                self._has_token = bool(self._policy.budget.withdraw(self._origin.address))
        elif not self._needs_no_token(attempt):
            self._has_token = self._pacing.withdraw(self._origin.address)
        self._confirm_or_cancel_retry(attempt)

    async def ask_budget_async(self, attempt: Attempt[ResponseT]) -> None:
        """Do what `ask_budget` does, without blocking the event loop on Redis."""
        if self._policy.budget is not None or self._needs_no_token(attempt):
            self.ask_budget(attempt)
        else:
            self._has_token = await self._pacing.withdraw_async(self._origin.address)
            self._confirm_or_cancel_retry(attempt)

    def pauses_before_resend(self, attempt: Attempt[ResponseT]) -> Iterator[float]:
        """Call the policy's `on_retry`, and return the sleeps that make up the retry's delay."""
        assert attempt.event is not None
        decision.run_callback("on_retry", self._policy.on_retry, attempt.event)
        return self._pauses(attempt.event.delay or 0.0)

    def resume(self, attempt: Attempt[ResponseT]) -> bool:
        """Record the failed attempt after the wait, and return True if the next one can be sent.

        Finish the call instead if the client was closed, or the body can no longer be replayed.
        """
        is_closed = self._sender.is_closed()
        if not is_closed and self._sender.can_replay_body():
            self._record(attempt, is_last=False)
            attempt.forget_exception()
            self._resend = attempt.resend
            self.number += 1
            self._tokens_taken, self._has_token = self._tokens_taken + self._has_token, False
            return True
        if attempt.exception is None and not attempt.is_intact:
            attempt.exception = self._sender.closed_error()
        self._cancel_retry(attempt, "client_closed" if is_closed else "body_not_replayable")
        self.finish(attempt)
        return False

    def finish(self, attempt: Attempt[ResponseT]) -> None:
        """End the call with `attempt` as its result: record it, and report a give-up if it failed.

        A success returns the call's tokens to the budget.
        """
        event, response, sender = attempt.event, attempt.response, self._sender
        is_resend = self.number > 1
        is_sent_on = (
            is_resend and response is not None and sender.client.view(response).status in _SENT_ON
        )
        sender.finish(attempt, self.key if is_sent_on else {})
        if attempt.exception is not None:
            note_failed(sender.request, attempt.exception)
        if event is not None and (is_resend or attempt.was_retried_by_inner_loop()):
            attempt.mark_as_retried()
        # Treat an expected error as a success. Return the budget's tokens only if the error is
        # final, since an expected 503 still shows an outage.
        is_healthy = attempt.exception is None and attempt.verdict is None
        if event is not None and attempt.is_expected:
            is_healthy = event.stop_reason == "not_retryable"
            attempt.event = event = None
        self._record(attempt, is_last=True)
        if event is not None:
            warning.log_give_up(event, self._origin.address, self._began, self._pacing)
            decision.run_callback("on_give_up", self._policy.on_give_up, event)
        elif is_healthy and not attempt.is_left_to_inner_loop:
            self._deposit(self._tokens_taken)
            self._tokens_taken = 0

    def abandon(self) -> None:
        """Record the current attempt of an interrupted call, and cancel any planned retry."""
        if (attempt := self._attempt) is None:
            return
        if attempt.event is not None:
            was_planned = attempt.will_be_retried
            self._cancel_retry(attempt, attempt.event.stop_reason)
            self._record(attempt, is_last=not was_planned)
        elif self._spans is not None:
            self._spans.record_abandoned(self.number)

    def _note_failure(self, attempt: Attempt[ResponseT]) -> None:
        """Note on a failed attempt how to count its resend, and whether its error is expected."""
        last = resends.last_attempt.get()
        attempt.resend = last.resend if last and last is not self._earlier_attempt else None
        if attempt.exception is not None:
            failure = self._sender.client.failure(attempt.exception)
            attempt.is_expected = bool(failure and failure.cause in expectations.current().causes)
        elif attempt.tracked is not None and attempt.verdict is not None:
            # Prefer what a hook has noted, since a layer may have rebuilt the response.
            attempt.resend = attempt.resend or attempt.tracked.resend
            attempt.is_expected = attempt.verdict.is_expected

    def _situation(self, attempt: Attempt[ResponseT]) -> decision.Situation:
        """Gather the facts that `decision.decide` needs about a failed attempt.

        Also note the caller's idempotency keys in `sender.keys`, and share a rate limit's wait.
        """
        sender, verdict = self._sender, attempt.verdict
        # The response's headers can identify a self-hosted product, which the URL cannot.
        profile = (
            attempt.tracked.head.profile if attempt.tracked else self._origin.profile(sender.url)
        )
        sender.keys = safety.callers_keys(profile, sender.headers)
        least_wait = self._held_for()
        if verdict is not None:
            documented = resend_rules.minimum_wait(profile, verdict, self.number)
            asked = max(verdict.error.retry_after or 0.0, documented)
            if asked and self._hold_key and verdict.error.category is Category.RATE_LIMIT:
                self._pacing.hold(self._hold_key, asked)
            least_wait = max(least_wait, asked)
        elapsed = time.monotonic() - self._began + self._skipped_seconds
        other = layers.other_write(attempt, sender, profile)
        return decision.Situation(
            RetryEvent(
                method=sender.method,
                url=_url.origin_and_path(sender.url),
                attempt=self.number,
                error=verdict.error if verdict else None,
                exception=attempt.exception,
            ),
            safety.delivery_of(attempt, sender, profile, other),
            retried_elsewhere=self._is_left_to_sdk()
            or layers.is_retried_elsewhere(attempt, sender),
            can_run_twice=other is None
            and safety.can_run_twice(attempt, sender, profile, self.key),
            can_replay_body=sender.can_replay_body(),
            max_attempts=self._max_attempts,
            least_wait=least_wait,
            time_left=min(self._policy.deadline - elapsed, sender.time_left()),
        )

    def _is_left_to_sdk(self) -> bool:
        """Return True if the request is from an SDK that retries, and the policy defers to it."""
        return not self._policy.retry_sdk_calls and self._sender.is_from_sdk()

    def _held_for(self) -> float:
        """Return the seconds left of the shared rate-limit wait that covers this call, or 0."""
        return 0.0 if self._hold_key is None else self._pacing.held_for(self._hold_key)

    def _pauses(self, seconds: float) -> Iterator[float]:
        """Yield short sleeps that add up to `seconds`, and stop early if the client is closed.

        Even a wait of zero has one sleep, so that other tasks get a turn.
        """
        if self._pacing.skipped is not None:
            self._pacing.skipped.append(seconds)
            self._skipped_seconds += seconds
            seconds = 0.0
        end = time.monotonic() + seconds
        # Counting the slices too keeps this finite in tests that replace `sleep` but not the clock.
        for _ in range(max(1, math.ceil(seconds / _SLICE))):
            if self._sender.is_closed():
                return
            yield max(0.0, min(_SLICE, end - time.monotonic()))

    def _needs_no_token(self, attempt: Attempt[ResponseT]) -> bool:
        """Return True if the retry follows a rate limit's stated wait, under the default budget.

        That budget exists to prevent retry storms, and here the vendor has set the pace already.
        """
        if self._policy.budget is not None or attempt.verdict is None:
            return False
        error = attempt.verdict.error
        return error.category is Category.RATE_LIMIT and bool(error.retry_after)

    def _confirm_or_cancel_retry(self, attempt: Attempt[ResponseT]) -> None:
        """Confirm the retry if it has a token or needs none, and cancel it otherwise."""
        attempt.will_be_retried = self._has_token or self._needs_no_token(attempt)
        if not attempt.will_be_retried:
            self._cancel_retry(attempt, "budget_exhausted")

    def _cancel_retry(self, attempt: Attempt[ResponseT], reason: StopReason | None) -> None:
        """Replace the decision to retry with a stop for `reason`, and give back its token."""
        assert attempt.event is not None
        attempt.event = replace(attempt.event, delay=None, stop_reason=reason)
        attempt.will_be_retried = False
        if self._has_token:
            self._has_token = False
            self._deposit(1)

    def _deposit(self, retries: int) -> None:
        """Report a success after `retries` retries to the policy's budget, or the default one."""
        if self._policy.budget is None:
            self._pacing.deposit(self._origin.address, retries)
        else:
            with _BUDGET:
                self._policy.budget.deposit(self._origin.address, retries)

    def _record(self, attempt: Attempt[ResponseT], is_last: bool) -> None:
        """Write the attempt to its span and the retry counter, if instrumentation is on."""
        self._attempt = None
        if self._spans is not None:
            self._spans.record(self.number, attempt, is_last)
