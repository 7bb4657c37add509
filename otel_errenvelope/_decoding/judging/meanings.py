"""Decides what a status means, and what the wording amounts to where it says more than that.

A code is believed more readily than a message, which may quote the caller's input or advertise a
larger plan. Each function that takes `Evidence` answers one question, and the first that has an
answer wins.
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
# The likeliest first. `code` and `errorcode` also hold vendors' own numbers, so only a status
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
    status: int
    #: What the code says.
    code: frozenset[Wording]
    #: What the code and its companions, such as `type`, say.
    names: frozenset[Wording]
    message: frozenset[Wording]
    has_wait: bool

    def named(self, *wordings: Wording) -> bool:
        return not self.names.isdisjoint(wordings)

    def told(self, *wordings: Wording) -> bool:
        return not self.message.isdisjoint(wordings)

    def said(self, *wordings: Wording) -> bool:
        return self.named(*wordings) or self.told(*wordings)


def by_status(status: int) -> Verdict:
    if status in _STATUSES:
        category, retryable = _STATUSES[status]
    elif status >= 500:
        category, retryable = Category.SERVER, status < 600
    else:
        category, retryable = Category.INVALID_REQUEST, False
    return Verdict(category, retryable, f"status {status}")


def embedded_status(nodes: list[Node]) -> int | None:
    """The 4xx or 5xx that a failure inside a 2xx names as its own."""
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
    """The verdict that the words give, or `None` if they add nothing to the status."""
    if status == 404:  # its words name the missing thing, which may be a quota or a key
        names, message = (), ""
    return _judge(status, code, names, without_numbers(message), has_wait)


@lru_cache(maxsize=512)
def _judge(
    status: int, code: str | None, names: tuple[str, ...], message: str, has_wait: bool
) -> Verdict | None:
    in_code = _in_name(code or "")
    in_names = in_code.union(*map(_in_name, names))
    status = _SUCCESS if status < 400 else status

    def ask(text: str) -> Verdict | None:
        evidence = Evidence(status, in_code, in_names, w.in_message(text), has_wait)
        questions = _OF_A_SERVER_ERROR if status >= 500 else _OF_ANY_OTHER
        return next(filter(None, (question(evidence) for question in questions)), None)

    stated = without_quotations(message)
    verdict = ask(stated)
    # Once it is known to be a limit, its quoted name tells which: "limit 'Queries per minute'".
    is_limit = verdict.category in _LIMITS if verdict else status == 429
    whole = ask(message) if is_limit and stated != message else None
    return whole if whole and whole.category in _LIMITS else verdict


def names_a_denial(code: str | None) -> bool:
    """Whether a code plainly says that the caller may not do this."""
    denials = (w.FORBIDDEN, w.FORBIDDEN_CODE, w.BAD_CREDENTIAL_CODE, w.NOT_FOUND)
    return code is not None and not w.in_code(code).isdisjoint(denials)


def _in_name(name: str) -> frozenset[Wording]:
    found = w.in_code(name)
    return found - _NAMES_OF_THINGS if w.ABOUT_INPUT in found else found


def _by_code(category: Category, *, retryable: bool = False) -> Verdict:
    return Verdict(category, retryable or category in TRANSIENT, "the wording of the code")


def _by_message(category: Category, *, retryable: bool = False) -> Verdict:
    return Verdict(category, retryable or category in TRANSIENT, "the wording of the message", True)


def _declined(it: Evidence) -> Verdict | None:
    if it.status not in (_SUCCESS, 400, 402, 403, 409, 422) or it.said(w.NOT_A_PAYMENT):
        return None
    if it.named(w.DECLINED) or (it.named(w.NO_FUNDS) and it.status != 403):
        return _by_code(Category.DECLINED)
    if it.status in (403, 409):
        return None
    if it.told(w.DECLINED) or (it.told(w.NO_FUNDS) and it.status != 402):
        return _by_message(Category.DECLINED)
    return None


def _unpaid(it: Evidence) -> Verdict | None:
    """Talk of money outweighs a stated wait: a gateway adds one to every 429."""
    if it.named(w.UNPAID, w.UNPAID_CODE, w.NO_FUNDS):
        return _by_code(Category.BILLING)
    # Some vendors call the units of a per-minute limit credits, or its size a budget.
    if it.status == 409 or it.told(w.SHORT_WINDOW):
        return None
    if it.status in (400, 422) and it.told(w.STATES_A_RULE):
        return None
    if it.told(w.UNPAID, w.NO_FUNDS):
        return _by_message(Category.BILLING)
    # A plain rate limit often comes with an offer of a higher one.
    if it.told(w.ASKS_FOR_MONEY) and it.status in (_SUCCESS, 401, 402, 403, 429):
        is_offer = it.has_wait or it.said(w.LONG_WINDOW, w.RESOURCE_EXHAUSTED)
        is_aside = is_offer or it.said(w.BAD_API_KEY, w.BAD_CREDENTIAL, w.BAD_KEY)
        if not is_aside and (it.told(w.OUT_OF_QUOTA) or not it.said(w.THROTTLED)):
            return _by_message(Category.BILLING)
    return None


def _overloaded(it: Evidence) -> Verdict | None:
    """The vendor is short of room, through no excess of this caller's."""
    if it.status in (401, 402, 404):
        return None
    if it.told(w.OUT_OF_SPACE) and it.status in (_SUCCESS, 403, 429):
        return _by_message(Category.UNAVAILABLE)._replace(retryable=False)
    if it.named(w.OVERLOADED):
        return _by_code(Category.UNAVAILABLE)
    if it.told(w.OVERLOADED) and it.status in (_SUCCESS, 429, 498):
        is_own_limit = it.told(w.SHORT_WINDOW, w.LONG_WINDOW, w.OUT_OF_QUOTA)
        return None if is_own_limit else _by_message(Category.UNAVAILABLE)
    return None


def _never_fits(it: Evidence) -> Verdict | None:
    if it.status != 429 or it.has_wait or it.told(w.THROTTLED, w.SHORT_WINDOW, w.LONG_WINDOW):
        return None
    if it.told(w.MESSAGE_TOO_LARGE):
        return _by_message(Category.INVALID_REQUEST)
    return _by_message(Category.QUOTA) if it.told(w.DATABASE_FULL) else None


def _limited(it: Evidence) -> Verdict | None:
    in_code = _kind_of_limit(it.code, is_limit=False) or _kind_of_limit(it.names, is_limit=False)
    if in_code is None and it.named(w.RESOURCE_EXHAUSTED):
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
    is_back_soon = it.has_wait or (kind is w.OUT_OF_QUOTA and it.told(w.TRY_SOON))
    if is_short or (is_back_soon and not it.told(w.CALENDAR_DAY)):
        is_named = in_code in (w.SHORT_WINDOW, w.THROTTLED) or (in_code and not is_short)
        return (_by_code if is_named else _by_message)(Category.RATE_LIMIT)
    return (_by_code if kind is in_code else _by_message)(Category.QUOTA)


def _kind_of_limit(found: frozenset[Wording], *, is_limit: bool) -> Wording | None:
    """The most telling thing that is said of a limit: its window, or failing that its name."""
    has_window = is_limit or w.ANY_LIMIT in found or w.THROTTLED in found
    windows = (w.SHORT_WINDOW, w.LONG_WINDOW) if has_window else ()
    return next((kind for kind in (*windows, w.THROTTLED, w.OUT_OF_QUOTA) if kind in found), None)


def _limit_in_message(it: Evidence, *, is_limit: bool) -> Wording | None:
    if it.told(w.CALENDAR_DAY) and is_limit:
        return w.LONG_WINDOW
    kind = _kind_of_limit(it.message, is_limit=is_limit)
    if is_limit:
        return kind
    if kind is None and it.told(w.CALL_LIMIT):
        kind = w.THROTTLED
    if it.status in (401, 409, 422) and kind is not w.OUT_OF_QUOTA:
        return None
    if kind is w.OUT_OF_QUOTA:
        return kind
    if kind is not w.LONG_WINDOW and it.status != _SUCCESS and w.ABOUT_INPUT in it.code:
        return None  # a validation message quotes its input
    if it.status == 400 and it.told(w.ABOUT_A_BATCH):
        return None
    # "Rate limit exceeded" tells of a limit that was met; "rate limit must be a number" does not.
    was_met = it.told(w.LIMIT_WAS_MET) or it.status in (_SUCCESS, 418, 420) or it.has_wait
    return kind if was_met and not it.told(w.STATES_A_RULE) else None


def _shut_out(it: Evidence) -> Verdict | None:
    """A 429 that tells of no limit, but of a plan or an account that rules the call out."""
    is_passing = it.has_wait or it.said(w.TEMPORARY_CODE, w.TRY_LATER)
    if it.status == 429 and not is_passing and it.said(w.MISSING_PERMISSION, w.SHUT_OUT):
        return _by_message(Category.PERMISSION)
    return None


def _not_let_in(it: Evidence) -> Verdict | None:
    """Tells a credential that is no good from a good one that may not do this."""
    if it.status in (404, 429, *_CONFLICTS):
        return None
    if it.status not in (_SUCCESS, 400, 401, 403, 498):
        it = it._replace(message=frozenset())
    # On a 400, a scope or a permission that is "missing" may be a field of that name.
    is_about_a_field = it.status == 400 and it.told(w.ABOUT_A_FIELD)
    if it.named(w.MISSING_SCOPE):
        return _by_code(Category.PERMISSION)
    if it.told(w.MISSING_SCOPE) and not is_about_a_field:
        return _by_message(Category.PERMISSION)

    lacks_right = it.told(w.MISSING_PERMISSION) and not is_about_a_field
    names_bad_credential = it.named(w.BAD_API_KEY, w.BAD_CREDENTIAL)
    if it.named(w.MISSING_PERMISSION) and not names_bad_credential:
        is_contradicted = _tells_of_bad_credential(it) and not lacks_right
        return (
            _by_message(Category.AUTHENTICATION)
            if is_contradicted
            else _by_code(Category.PERMISSION)
        )
    if lacks_right and it.status == 403:
        return by_status(403)
    if names_bad_credential:
        return _by_code(Category.AUTHENTICATION)
    if _tells_of_bad_credential(it):
        return _by_message(Category.AUTHENTICATION)
    return _by_message(Category.PERMISSION) if lacks_right else _denied_loosely(it)


def _tells_of_bad_credential(it: Evidence) -> bool:
    # A bare "key" or "token" may be any field's, above all on a 400.
    is_bad_key = it.told(w.BAD_KEY) and it.status != 400 and not it.told(w.ABOUT_A_FIELD)
    return is_bad_key or it.told(w.BAD_API_KEY, w.BAD_CREDENTIAL)


def _denied_loosely(it: Evidence) -> Verdict | None:
    """Vendors say "unauthorized" and "forbidden" for either, so a 401 or a 403 knows better."""
    if it.status in (401, 403) or it.named(w.ALREADY_EXISTS, w.NOT_FOUND, w.CAP_REACHED):
        return None
    if it.named(w.BAD_CREDENTIAL_CODE, w.UNAUTHORIZED):
        return _by_code(Category.AUTHENTICATION)
    if it.named(w.FORBIDDEN, w.FORBIDDEN_CODE, w.SHUT_OUT):
        return _by_code(Category.PERMISSION)
    if it.told(w.UNAUTHORIZED):
        return _by_message(Category.AUTHENTICATION)
    return _by_message(Category.PERMISSION) if it.told(w.FORBIDDEN) else None


def _locked(it: Evidence) -> Verdict | None:
    # With these statuses a lock is one that someone set on purpose, or a limit on concurrency.
    if it.status in (401, 403, 404, 429):
        return None
    if it.named(w.STALE):
        return _by_code(Category.CONFLICT)
    if w.LOCKED_CODE in it.code and w.LOCKED_ON_PURPOSE not in it.code:
        return _by_code(Category.CONFLICT, retryable=True)
    if it.status != 409 or it.told(w.STALE):
        return None
    is_invited = it.told(w.TRY_LATER, w.TRY_AGAIN) and not it.said(w.ALREADY_EXISTS, w.NOT_FOUND)
    if it.told(w.UNDER_WAY) or is_invited:
        return _by_message(Category.CONFLICT, retryable=True)
    return None


def _missing_or_taken(it: Evidence) -> Verdict | None:
    if it.status not in (_SUCCESS, 400, 402, 405, 406, 409, 422):
        return None
    if it.named(w.NOT_FOUND):
        return _by_code(Category.NOT_FOUND)
    if it.status == 409:
        return None
    if it.named(w.ALREADY_EXISTS, w.CONFLICT_CODE):
        return _by_code(Category.CONFLICT)
    # A field that does not exist, or is given twice, is a fault of the request itself.
    if it.named(w.ABOUT_INPUT) or it.told(w.ABOUT_A_SCHEMA):
        return None
    if it.status == _SUCCESS and it.told(w.NOT_FOUND):
        return _by_message(Category.NOT_FOUND)
    return _by_message(Category.CONFLICT) if it.told(w.ALREADY_EXISTS) else None


def _passing(it: Evidence) -> Verdict | None:
    if it.status == 429:
        return None
    if w.TEMPORARY_CODE in it.code:
        category = Category.CONFLICT if it.status == 409 else Category.UNAVAILABLE
        return _by_code(category, retryable=True)
    if it.status == _SUCCESS:
        return _passing_inside_a_success(it)
    if w.SERVER_FAULT_CODE in it.code and it.status not in (401, 403, 404):
        return _by_code(Category.SERVER)
    is_explained = it.named(w.FORBIDDEN, w.FORBIDDEN_CODE, w.UNAUTHORIZED)
    if it.status in (400, 403) and it.told(w.TRY_LATER) and not is_explained:
        return _by_message(Category.UNAVAILABLE)
    return None


def _passing_inside_a_success(it: Evidence) -> Verdict | None:
    if it.named(w.BAD_REQUEST_CODE):
        return _by_code(Category.INVALID_REQUEST)
    if it.told(w.UNUSABLE_INPUT):
        return _by_message(Category.INVALID_REQUEST)
    if it.named(w.SERVER_FAULT, w.UNSPECIFIC_CODE):
        return _by_code(Category.SERVER)
    if it.told(w.ABOUT_INPUT, w.STATES_A_RULE):
        return _by_message(Category.INVALID_REQUEST)
    if it.told(w.SERVER_FAULT):
        return _by_message(Category.SERVER)
    return _by_message(Category.UNAVAILABLE) if it.told(w.TRY_LATER, w.NOT_ANSWERING) else None


def _capped(it: Evidence) -> Verdict | None:
    """A limit with no window is a cap on how many things an account may have."""
    if it.status not in (_SUCCESS, 400, 403, 409, 422) or it.has_wait or it.said(w.ABOUT_SIZE):
        return None
    if it.named(w.CAP_REACHED):
        return _by_code(Category.QUOTA)
    if it.told(w.CAP_REACHED) and it.status in (_SUCCESS, 403):
        return _by_message(Category.QUOTA)
    return None


def _callers_fault(it: Evidence) -> Verdict | None:
    """Some servers, and gateways that relay them, answer the caller's mistakes with a 5xx."""
    if it.named(w.UNPAID, w.UNPAID_CODE):
        return _by_code(Category.BILLING)
    if _kind_of_limit(it.names, is_limit=False) is w.LONG_WINDOW and not it.has_wait:
        return _by_code(Category.QUOTA)
    # The other 5xx are specific enough to be believed over a message.
    if it.status != 500 or it.told(w.TRY_LATER, w.OVERLOADED):
        return None
    if it.told(w.UNPAID) and not it.told(w.SHORT_WINDOW):
        return _by_message(Category.BILLING)
    if it.said(w.BAD_API_KEY):
        return (_by_code if it.named(w.BAD_API_KEY) else _by_message)(Category.AUTHENTICATION)
    if w.BAD_REQUEST_CODE in it.code:
        return _by_code(Category.INVALID_REQUEST)
    return _by_message(Category.INVALID_REQUEST) if it.told(w.UNUSABLE_INPUT) else None


def _strained(it: Evidence) -> Verdict | None:
    """A rate limit that a code names counts as a refusal, so no 5xx is called one by its code."""
    is_throttle = it.told(w.THROTTLED) and it.told(w.LIMIT_WAS_MET) and not it.said(w.OVERLOADED)
    if it.status == 503 and is_throttle:
        return _by_message(Category.RATE_LIMIT)
    if it.status != 500:
        return None
    if it.named(w.OVERLOADED, w.THROTTLED):
        return _by_code(Category.UNAVAILABLE)
    return _by_message(Category.UNAVAILABLE) if it.told(w.OVERLOADED, w.THROTTLED) else None


_OF_A_SERVER_ERROR = (_callers_fault, _strained)
_OF_ANY_OTHER = (
    *(_declined, _unpaid, _overloaded, _never_fits, _limited, _shut_out, _not_let_in),
    *(_locked, _missing_or_taken, _capped, _passing),
)
