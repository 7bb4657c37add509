"""Recognises an attempt that repeats a failed one, and counts it in `errenvelope.resends`.

Each resend cancels exactly one failure, so errors minus resends is the number of failed operations.
An attempt is a resend only on evidence: a retry loop that we see, or an SDK's mark on the request.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from contextvars import ContextVar
from typing import NamedTuple

from .._decoding.responses import Head
from .._model import HeaderPairs
from .._url import split

#: After this many marked resends in a row, the next is a new operation. So a poller that reuses
#: one idempotency key for ever still shows as failing.
MAX_RUN = 20

# The SDKs that Stainless generates, such as openai and anthropic, number their attempts.
_RETRY_COUNT = "x-stainless-retry-count"
# The headers that name an operation, and the part of each that does: anybody's idempotency key,
# botocore's invocation id, and that of Google's libraries.
_OPERATION_IDS = {
    "idempotency-key": ".+",
    "x-idempotency-key": ".+",
    "amz-sdk-invocation-id": ".+",
    "x-goog-api-client": r"gccl-invocation-id/\S+",
}


class Resend:
    """Counts the resend of one failure, once the failure has been both counted and repeated.

    The two come in either order, since an error's body may be read late. No lock is needed: each
    side notes its own step before it looks at the other's, and only one can pop the function.
    """

    has_failed = False
    _is_repeated = False

    def __init__(self) -> None:
        self._count: list[Callable[[], object]] = []

    def note_failure(self, count: Callable[[], object]) -> None:
        """Keep the function that counts a resend with the labels of this failure."""
        self.has_failed = True
        self._count.append(count)
        self._count_if_due()

    def note_repeat(self) -> None:
        """Note that the attempt was sent again, and count the resend if its failure is known."""
        self._is_repeated = True
        self._count_if_due()

    def _count_if_due(self) -> None:
        """Count the resend, once, if both `note_failure` and `note_repeat` have been called."""
        if self._is_repeated:
            try:
                count = self._count.pop()
            except IndexError:
                return
            count()


class LastAttempt(NamedTuple):
    """The latest attempt of a thread or task, if that was a resend or may have failed."""

    #: How many marked resends its operation has had, this one included.
    run: int = 0
    #: None until the attempt is known to be more than a plain success.
    resend: Resend | None = None
    status: int = 0
    method: str | None = None
    url: str = ""
    operation_ids: frozenset[str] = frozenset()
    #: True if a retry loop that we see, such as urllib3's `Retry`, is about to repeat the attempt.
    is_in_loop: bool = False


last_attempt: ContextVar[LastAttempt | None] = ContextVar("otel_errenvelope_last", default=None)


def note_outcome(resend: Resend, head: Head) -> None:
    """Set `last_attempt` to the current attempt, which has failed or may turn out to have."""
    last = last_attempt.get()
    run = last.run if last is not None and last.resend is None else 0
    operation_ids, _ = _marks_in(head.request_headers())
    last_attempt.set(LastAttempt(run, resend, head.status, head.method, head.url, operation_ids))


def note_loop() -> None:
    """Note that the library's own retry loop is about to repeat the last attempt."""
    if (last := last_attempt.get()) is not None:
        last_attempt.set(last._replace(is_in_loop=True))


def note_own_loop() -> None:
    """Forget the last failure but keep its `run`, since our retry loop counts its own resends."""
    if (last := last_attempt.get()) is not None:
        last_attempt.set(LastAttempt(last.run, is_in_loop=True))


def count_if_resend(
    last: LastAttempt, method: str | None, url: str, sent: Callable[[], HeaderPairs]
) -> int:
    """Count the current attempt if it repeats `last`. Return its `resend_count`, or 0 for none.

    A library's own loop gets no number, since one span covers all of its attempts.
    """
    if last.resend is None:
        last_attempt.set(LastAttempt(last.run) if last.is_in_loop else None)
        return 0
    last_attempt.set(None)
    if last.is_in_loop and split(url).host == split(last.url).host:
        last.resend.note_repeat()
        last_attempt.set(LastAttempt(last.run))
        return 0
    operation_ids, says_retry = _marks_in(sent())
    is_marked = says_retry or not operation_ids.isdisjoint(last.operation_ids)
    if not is_marked or (method, url) != (last.method, last.url) or last.run >= MAX_RUN:
        return 0
    last.resend.note_repeat()
    if last.status < 400 and not last.resend.has_failed:
        return 0  # It was a stream or a 2xx that we looked into, and no failure so far.
    last_attempt.set(LastAttempt(last.run + 1))
    return last.run + 1


def _marks_in(headers: HeaderPairs) -> tuple[frozenset[str], bool]:
    """Return the operation ids in a request's headers, and whether they say that it is a retry."""
    operation_ids, says_retry = set(), False
    for raw_name, value in headers:
        name = _text(raw_name).lower()
        if name in _OPERATION_IDS and (found := re.search(_OPERATION_IDS[name], _text(value))):
            operation_ids.add(f"{name}: {found[0]}")
        elif name == _RETRY_COUNT:
            says_retry = re.fullmatch("[1-9][0-9]*", _text(value)) is not None
    return frozenset(operation_ids), says_retry


def _text(value: object) -> str:
    return value.decode("latin-1") if isinstance(value, bytes) else str(value)
