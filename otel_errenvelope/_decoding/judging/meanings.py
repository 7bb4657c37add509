"""Judges an error by its status, and by its wording where that says more than the status.

A code is trusted more than a message, which may quote the caller's input or advertise a larger
plan. Each `_check_` function returns a verdict or `None`. They run in the order listed at the end
of this file, and the first verdict wins.
"""

from __future__ import annotations

from functools import lru_cache
from http import HTTPStatus
from typing import NamedTuple

from ..._model import TRANSIENT, Category
from ..fields.envelope import INNER, Node, Verdict, soap_fault_code
from . import wording as w
from .phrases import Wording, without_numbers
from .quotations import without_quotations

_STATUSES = {
    **dict.fromkeys((401, 407, 511), (Category.AUTHENTICATION, False)),
    402: (Category.BILLING, False),
    **dict.fromkeys((403, 451), (Category.PERMISSION, False)),
    **dict.fromkeys((404, 410), (Category.NOT_FOUND, False)),
    **dict.fromkeys((409, 412), (Category.CONFLICT, False)),
    **dict.fromkeys((423, 449), (Category.CONFLICT, True)),
    429: (Category.RATE_LIMIT, True),
    **dict.fromkeys((408, 425, 502, 503, 504, 529, *range(520, 525)), (Category.UNAVAILABLE, True)),
    **dict.fromkeys((501, 505, 506, 507, 508, 510, 526), (Category.SERVER, False)),
}
# The likeliest first. `code` and `errorcode` also carry vendors' own numbers, so only a status
# that is in use counts.
_STATUS_KEYS = (
    *("httpstatus", "httpstatuscode", "httpcode", "statuscode", "originalstatuscode", "status"),
    *("code", "errorcode"),
)
_FAILING = {str(code): int(code) for code in (*map(int, HTTPStatus), *_STATUSES) if code >= 400}

#: Stands for every status below 400, none of which says anything about a failure.
_SUCCESS = 200
_CONFLICTS = (409, 412, 423)
_LIMITS = (Category.RATE_LIMIT, Category.QUOTA)
# `invalid_rate_limit` and `lock_not_found` are about a thing that has such a name.
_NAMES_OF_THINGS = frozenset(
    {w.THROTTLED, w.ANY_LIMIT, w.OUT_OF_QUOTA, w.CAP_REACHED, w.UNPAID}
    | {w.LOCKED_CODE, w.TEMPORARY_CODE, w.OVERLOADED}
)


class Evidence(NamedTuple):
    """An error's status, and the wordings that were found in its code, names and message."""

    status: int
    #: What the code says.
    code: frozenset[Wording]
    #: What the code and its companions, such as `type`, say.
    names: frozenset[Wording]
    message: frozenset[Wording]
    has_wait: bool

    def in_names(self, *wordings: Wording) -> bool:
        """Return True if the code, or a name such as `type`, has any of `wordings`."""
        return not self.names.isdisjoint(wordings)

    def in_message(self, *wordings: Wording) -> bool:
        """Return True if the message has any of `wordings`."""
        return not self.message.isdisjoint(wordings)

    def in_either(self, *wordings: Wording) -> bool:
        """Return True if the code, a name or the message has any of `wordings`."""
        return self.in_names(*wordings) or self.in_message(*wordings)


def by_status(status: int) -> Verdict:
    """Return the verdict that an HTTP status gives by itself."""
    if status in _STATUSES:
        category, retryable = _STATUSES[status]
    elif status >= 500:
        category, retryable = Category.SERVER, status < 600
    else:
        category, retryable = Category.INVALID_REQUEST, False
    return Verdict(category, retryable, f"status {status}")


def embedded_status(nodes: list[Node]) -> int | None:
    """Return the 4xx or 5xx status that the body of a failed 2xx states, or `None`."""
    if soap_fault_code(nodes).startswith(("Server", "Receiver")):
        return 500  # SOAP prescribes that status for it.
    for _, fields, distance in nodes:
        for key in _STATUS_KEYS if distance < INNER else ():
            value = fields.get(key)
            if isinstance(value, int | str) and str(value) in _FAILING:
                return _FAILING[str(value)]
    return None


def judge(
    status: int, code: str | None, names: tuple[str, ...], message: str, *, has_wait: bool
) -> Verdict | None:
    """Return the verdict from an error's wording, or `None` if it adds nothing to the status."""
    if status == 404:  # its words name the missing thing, which may be a quota or a key
        names, message = (), ""
    return _judge(status, code, names, without_numbers(message), has_wait)


@lru_cache(maxsize=512)
def _judge(
    status: int, code: str | None, names: tuple[str, ...], message: str, has_wait: bool
) -> Verdict | None:
    """Run the checks for `judge`. It is cached, since finding the wordings takes about 0.1 ms."""
    in_code = _wordings_in_name(code or "")
    in_names = in_code.union(*map(_wordings_in_name, names))
    status = _SUCCESS if status < 400 else status

    def run_checks(text: str) -> Verdict | None:
        evidence = Evidence(status, in_code, in_names, w.in_message(text), has_wait)
        checks = _CHECKS_FOR_5XX if status >= 500 else _CHECKS_BELOW_500
        return next(filter(None, (check(evidence) for check in checks)), None)

    stated = without_quotations(message)
    verdict = run_checks(stated)
    # Once it is known to be a limit, the quoted name shows which: "limit 'Queries per minute'".
    is_limit = verdict.category in _LIMITS if verdict else status == 429
    whole = run_checks(message) if is_limit and stated != message else None
    return whole if whole and whole.category in _LIMITS else verdict


def names_a_denial(code: str | None) -> bool:
    """Return True if `code` means forbidden, a bad credential or not found."""
    denials = (w.FORBIDDEN, w.FORBIDDEN_CODE, w.BAD_CREDENTIAL_CODE, w.NOT_FOUND)
    return code is not None and not w.in_code(code).isdisjoint(denials)


def _wordings_in_name(name: str) -> frozenset[Wording]:
    """Return the wordings in a code or name, except those that only name an invalid input."""
    found = w.in_code(name)
    return found - _NAMES_OF_THINGS if w.ABOUT_INPUT in found else found


def _by_code(category: Category, *, retryable: bool = False) -> Verdict:
    """Build a verdict that rests on the code. A transient category is always retryable."""
    return Verdict(category, retryable or category in TRANSIENT, "the wording of the code")


def _by_message(category: Category, *, retryable: bool = False) -> Verdict:
    """Build a verdict that rests only on the message. A transient category is always retryable."""
    return Verdict(category, retryable or category in TRANSIENT, "the wording of the message", True)


def _check_declined(it: Evidence) -> Verdict | None:
    """Return a `declined` verdict if the wording says that a payment was declined."""
    if it.status not in (_SUCCESS, 400, 402, 403, 409, 422) or it.in_either(w.NOT_A_PAYMENT):
        return None
    if it.in_names(w.DECLINED) or (it.in_names(w.NO_FUNDS) and it.status != 403):
        return _by_code(Category.DECLINED)
    if it.status in (403, 409):
        return None
    if it.in_message(w.DECLINED) or (it.in_message(w.NO_FUNDS) and it.status != 402):
        return _by_message(Category.DECLINED)
    return None


def _check_billing(it: Evidence) -> Verdict | None:
    """Return a `billing` verdict if the wording says that the account is unpaid or out of credit.

    That outweighs a stated wait, since a gateway adds one to every 429.
    """
    if it.in_names(w.UNPAID, w.UNPAID_CODE, w.NO_FUNDS):
        return _by_code(Category.BILLING)
    # Some vendors call the units of a per-minute limit credits, or its size a budget.
    if it.status == 409 or it.in_message(w.SHORT_WINDOW):
        return None
    if it.status in (400, 422) and it.in_message(w.STATES_A_RULE):
        return None
    if it.in_message(w.UNPAID, w.NO_FUNDS):
        return _by_message(Category.BILLING)
    # A plain rate limit often comes with an offer of a higher one.
    if it.in_message(w.ASKS_FOR_MONEY) and it.status in (_SUCCESS, 401, 402, 403, 429):
        is_offer = it.has_wait or it.in_either(w.LONG_WINDOW, w.RESOURCE_EXHAUSTED)
        is_aside = is_offer or it.in_either(w.BAD_API_KEY, w.BAD_CREDENTIAL, w.BAD_KEY)
        if not is_aside and (it.in_message(w.OUT_OF_QUOTA) or not it.in_either(w.THROTTLED)):
            return _by_message(Category.BILLING)
    return None


def _check_overload(it: Evidence) -> Verdict | None:
    """Return `unavailable` if the vendor lacks capacity through no fault of the caller."""
    if it.status in (401, 402, 404):
        return None
    if it.in_message(w.OUT_OF_SPACE) and it.status in (_SUCCESS, 403, 429):
        return _by_message(Category.UNAVAILABLE)._replace(retryable=False)
    if it.in_names(w.OVERLOADED):
        return _by_code(Category.UNAVAILABLE)
    if it.in_message(w.OVERLOADED) and it.status in (_SUCCESS, 429, 498):
        is_own_limit = it.in_message(w.SHORT_WINDOW, w.LONG_WINDOW, w.OUT_OF_QUOTA)
        return None if is_own_limit else _by_message(Category.UNAVAILABLE)
    return None


def _check_permanent_429(it: Evidence) -> Verdict | None:
    """Return a non-retryable verdict for a 429 about an oversized message or a full database."""
    if it.status != 429 or it.has_wait or it.in_message(w.THROTTLED, w.SHORT_WINDOW, w.LONG_WINDOW):
        return None
    if it.in_message(w.MESSAGE_TOO_LARGE):
        return _by_message(Category.INVALID_REQUEST)
    return _by_message(Category.QUOTA) if it.in_message(w.DATABASE_FULL) else None


def _check_limit(it: Evidence) -> Verdict | None:
    """Return a `rate_limit` or `quota` verdict if the wording says that a limit was met.

    A daily limit or a quota that states a wait ("try again in 9m38s") is a `rate_limit` here.
    `verdicts.judge` makes it a `quota` if the wait is long ("resets after 12h34m") or the limit is
    0.
    """
    in_code = _kind_of_limit(it.code, is_limit=False) or _kind_of_limit(it.names, is_limit=False)
    if in_code is None and it.in_names(w.RESOURCE_EXHAUSTED):
        in_code = w.THROTTLED
    kind = in_code
    if in_code not in (w.SHORT_WINDOW, w.LONG_WINDOW):
        in_message = _limit_in_message(it, is_limit=it.status == 429 or in_code is not None)
        # Many vendors call any limit a quota, so that word does not outweigh a throttle's code.
        if in_message is not None and (in_code, in_message) != (w.THROTTLED, w.OUT_OF_QUOTA):
            kind = in_message
    if kind is None:
        return None
    is_short = kind in (w.SHORT_WINDOW, w.THROTTLED)
    # An allowance that refills steadily is back after the stated wait, however long its window.
    is_back_soon = it.has_wait or (kind is w.OUT_OF_QUOTA and it.in_message(w.TRY_SOON))
    if is_short or (is_back_soon and not it.in_message(w.CALENDAR_DAY)):
        is_named = in_code in (w.SHORT_WINDOW, w.THROTTLED) or (in_code and not is_short)
        return (_by_code if is_named else _by_message)(Category.RATE_LIMIT)
    return (_by_code if kind is in_code else _by_message)(Category.QUOTA)


def _kind_of_limit(found: frozenset[Wording], *, is_limit: bool) -> Wording | None:
    """Return the wording in `found` that best describes a limit: its window, or else its name.

    `is_limit` says that the error is already known to be about a limit.
    """
    has_window = is_limit or w.ANY_LIMIT in found or w.THROTTLED in found
    windows = (w.SHORT_WINDOW, w.LONG_WINDOW) if has_window else ()
    return next((kind for kind in (*windows, w.THROTTLED, w.OUT_OF_QUOTA) if kind in found), None)


def _limit_in_message(it: Evidence, *, is_limit: bool) -> Wording | None:
    """Return the kind of limit that the message says was met, or `None`.

    Unless the status or code already shows a limit (`is_limit`), merely naming one is not enough.
    """
    if it.in_message(w.CALENDAR_DAY) and is_limit:
        return w.LONG_WINDOW
    kind = _kind_of_limit(it.message, is_limit=is_limit)
    if is_limit:
        return kind
    if kind is None and it.in_message(w.CALL_LIMIT):
        kind = w.THROTTLED
    if it.status in (401, 409, 422) and kind is not w.OUT_OF_QUOTA:
        return None
    if kind is w.OUT_OF_QUOTA:
        return kind
    if kind is not w.LONG_WINDOW and it.status != _SUCCESS and w.ABOUT_INPUT in it.code:
        return None  # a validation message quotes its input
    if it.status == 400 and it.in_message(w.ABOUT_A_BATCH):
        return None
    # "Rate limit exceeded" reports a limit that was met; "rate limit must be a number" does not.
    was_met = it.in_message(w.LIMIT_WAS_MET) or it.status in (_SUCCESS, 418, 420) or it.has_wait
    return kind if was_met and not it.in_message(w.STATES_A_RULE) else None


def _check_denial_in_429(it: Evidence) -> Verdict | None:
    """Return a `permission` verdict for a 429 that blames the plan or a blocked account."""
    is_transient = it.has_wait or it.in_either(w.TEMPORARY_CODE, w.TRY_LATER)
    if it.status == 429 and not is_transient and it.in_either(w.MISSING_PERMISSION, w.SHUT_OUT):
        return _by_message(Category.PERMISSION)
    return None


def _check_auth(it: Evidence) -> Verdict | None:
    """Return `authentication` for a bad credential, or `permission` for one that lacks a right."""
    if it.status in (404, 429, *_CONFLICTS):
        return None
    if it.status not in (_SUCCESS, 400, 401, 403, 498):
        it = it._replace(message=frozenset())
    # On a 400, a scope or a permission that is "missing" may be a field of that name.
    is_about_a_field = it.status == 400 and it.in_message(w.ABOUT_A_FIELD)
    if it.in_names(w.MISSING_SCOPE):
        return _by_code(Category.PERMISSION)
    if it.in_message(w.MISSING_SCOPE) and not is_about_a_field:
        return _by_message(Category.PERMISSION)

    lacks_right = it.in_message(w.MISSING_PERMISSION) and not is_about_a_field
    names_bad_credential = it.in_names(w.BAD_API_KEY, w.BAD_CREDENTIAL)
    if it.in_names(w.MISSING_PERMISSION) and not names_bad_credential:
        is_contradicted = _states_bad_credential(it) and not lacks_right
        return (
            _by_message(Category.AUTHENTICATION)
            if is_contradicted
            else _by_code(Category.PERMISSION)
        )
    if lacks_right and it.status == 403:
        return by_status(403)
    if names_bad_credential:
        return _by_code(Category.AUTHENTICATION)
    if _states_bad_credential(it):
        return _by_message(Category.AUTHENTICATION)
    return _by_message(Category.PERMISSION) if lacks_right else _check_vague_denial(it)


def _states_bad_credential(it: Evidence) -> bool:
    """Return True if the message says that a key, token or other credential is not valid."""
    # A bare "key" or "token" may be any field's, above all on a 400.
    is_bad_key = (
        it.in_message(w.BAD_KEY) and it.status != 400 and not it.in_message(w.ABOUT_A_FIELD)
    )
    return is_bad_key or it.in_message(w.BAD_API_KEY, w.BAD_CREDENTIAL)


def _check_vague_denial(it: Evidence) -> Verdict | None:
    """Judge by a bare "unauthorized" or "forbidden", unless the status is 401 or 403.

    Vendors use both words for both failures, so those statuses are more reliable.
    """
    if it.status in (401, 403) or it.in_names(w.ALREADY_EXISTS, w.NOT_FOUND, w.CAP_REACHED):
        return None
    if it.in_names(w.BAD_CREDENTIAL_CODE, w.UNAUTHORIZED):
        return _by_code(Category.AUTHENTICATION)
    if it.in_names(w.FORBIDDEN, w.FORBIDDEN_CODE, w.SHUT_OUT):
        return _by_code(Category.PERMISSION)
    if it.in_message(w.UNAUTHORIZED):
        return _by_message(Category.AUTHENTICATION)
    return _by_message(Category.PERMISSION) if it.in_message(w.FORBIDDEN) else None


def _check_lock(it: Evidence) -> Verdict | None:
    """Return a `conflict` verdict: retryable for a lock or work in progress, not for stale data."""
    # With these statuses a lock is one that someone set on purpose, or a limit on concurrency.
    if it.status in (401, 403, 404, 429):
        return None
    if it.in_names(w.STALE):
        return _by_code(Category.CONFLICT)
    if w.LOCKED_CODE in it.code and w.LOCKED_ON_PURPOSE not in it.code:
        return _by_code(Category.CONFLICT, retryable=True)
    if it.status != 409 or it.in_message(w.STALE):
        return None
    is_invited = it.in_message(w.TRY_LATER, w.TRY_AGAIN) and not it.in_either(
        w.ALREADY_EXISTS, w.NOT_FOUND
    )
    if it.in_message(w.UNDER_WAY) or is_invited:
        return _by_message(Category.CONFLICT, retryable=True)
    return None


def _check_existence(it: Evidence) -> Verdict | None:
    """Return `not_found` if a thing does not exist, or `conflict` if it exists already."""
    if it.status not in (_SUCCESS, 400, 402, 405, 406, 409, 422):
        return None
    if it.in_names(w.NOT_FOUND):
        return _by_code(Category.NOT_FOUND)
    if it.status == 409:
        return None
    if it.in_names(w.ALREADY_EXISTS, w.CONFLICT_CODE):
        return _by_code(Category.CONFLICT)
    # A field that does not exist, or is given twice, is a fault of the request itself.
    if it.in_names(w.ABOUT_INPUT) or it.in_message(w.ABOUT_A_SCHEMA):
        return None
    if it.status == _SUCCESS and it.in_message(w.NOT_FOUND):
        return _by_message(Category.NOT_FOUND)
    return _by_message(Category.CONFLICT) if it.in_message(w.ALREADY_EXISTS) else None


def _check_transient(it: Evidence) -> Verdict | None:
    """Return a retryable verdict if the wording shows a temporary or server failure below 500.

    For a 2xx, return the result of `_check_fault_in_2xx`.
    """
    if it.status == 429:
        return None
    if w.TEMPORARY_CODE in it.code:
        category = Category.CONFLICT if it.status == 409 else Category.UNAVAILABLE
        return _by_code(category, retryable=True)
    if it.status == _SUCCESS:
        return _check_fault_in_2xx(it)
    if w.SERVER_FAULT_CODE in it.code and it.status not in (401, 403, 404):
        return _by_code(Category.SERVER)
    is_explained = it.in_names(w.FORBIDDEN, w.FORBIDDEN_CODE, w.UNAUTHORIZED)
    if it.status in (400, 403) and it.in_message(w.TRY_LATER) and not is_explained:
        return _by_message(Category.UNAVAILABLE)
    return None


def _check_fault_in_2xx(it: Evidence) -> Verdict | None:
    """Judge from its wording whether a failure inside a 2xx is the caller's or the server's."""
    if it.in_names(w.BAD_REQUEST_CODE):
        return _by_code(Category.INVALID_REQUEST)
    if it.in_message(w.UNUSABLE_INPUT):
        return _by_message(Category.INVALID_REQUEST)
    if it.in_names(w.SERVER_FAULT, w.UNSPECIFIC_CODE):
        return _by_code(Category.SERVER)
    if it.in_message(w.ABOUT_INPUT, w.STATES_A_RULE):
        return _by_message(Category.INVALID_REQUEST)
    if it.in_message(w.SERVER_FAULT):
        return _by_message(Category.SERVER)
    return (
        _by_message(Category.UNAVAILABLE) if it.in_message(w.TRY_LATER, w.NOT_ANSWERING) else None
    )


def _check_cap(it: Evidence) -> Verdict | None:
    """Return a `quota` verdict for a limit with no time window, such as a number of projects."""
    if it.status not in (_SUCCESS, 400, 403, 409, 422) or it.has_wait or it.in_either(w.ABOUT_SIZE):
        return None
    if it.in_names(w.CAP_REACHED):
        return _by_code(Category.QUOTA)
    if it.in_message(w.CAP_REACHED) and it.status in (_SUCCESS, 403):
        return _by_message(Category.QUOTA)
    return None


def _check_caller_fault(it: Evidence) -> Verdict | None:
    """Return a non-retryable verdict for a 5xx that blames the caller's bill, quota, key or input.

    Some servers, and gateways that relay them, answer the caller's mistakes with a 5xx.
    """
    if it.in_names(w.UNPAID, w.UNPAID_CODE):
        return _by_code(Category.BILLING)
    if _kind_of_limit(it.names, is_limit=False) is w.LONG_WINDOW and not it.has_wait:
        return _by_code(Category.QUOTA)
    # The other 5xx are specific enough to be believed over a message.
    if it.status != 500 or it.in_message(w.TRY_LATER, w.OVERLOADED):
        return None
    if it.in_message(w.UNPAID) and not it.in_message(w.SHORT_WINDOW):
        return _by_message(Category.BILLING)
    if it.in_either(w.BAD_API_KEY):
        return (_by_code if it.in_names(w.BAD_API_KEY) else _by_message)(Category.AUTHENTICATION)
    if w.BAD_REQUEST_CODE in it.code:
        return _by_code(Category.INVALID_REQUEST)
    return _by_message(Category.INVALID_REQUEST) if it.in_message(w.UNUSABLE_INPUT) else None


def _check_overload_in_5xx(it: Evidence) -> Verdict | None:
    """Return `rate_limit` for a 503 that states a throttle, or `unavailable` for a busy 500.

    A rate limit that a code names counts as a refusal, which lets writes be resent. So a 5xx is
    never called a rate limit because of its code.
    """
    is_throttle = (
        it.in_message(w.THROTTLED)
        and it.in_message(w.LIMIT_WAS_MET)
        and not it.in_either(w.OVERLOADED)
    )
    if it.status == 503 and is_throttle:
        return _by_message(Category.RATE_LIMIT)
    if it.status != 500:
        return None
    if it.in_names(w.OVERLOADED, w.THROTTLED):
        return _by_code(Category.UNAVAILABLE)
    return _by_message(Category.UNAVAILABLE) if it.in_message(w.OVERLOADED, w.THROTTLED) else None


_CHECKS_FOR_5XX = (_check_caller_fault, _check_overload_in_5xx)
_CHECKS_BELOW_500 = (
    *(_check_declined, _check_billing, _check_overload, _check_permanent_429, _check_limit),
    *(_check_denial_in_429, _check_auth, _check_lock, _check_existence, _check_cap),
    _check_transient,
)
