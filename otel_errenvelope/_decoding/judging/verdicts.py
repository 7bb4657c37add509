"""Decides an error's category and whether trying again can help."""

from __future__ import annotations

import re

from ..._model import Category
from ..._profiles.locations import values_at
from ..._profiles.patterns import RouteTarget, any_glob, matches_any
from ..._profiles.schema import Profile, Rule, Ruling
from ..fields import waits
from ..fields.envelope import Facts, Node, Verdict, other_words, soap_fault_code
from . import allowances, meanings
from .meanings import by_status

#: The longest wait that is still retryable: an hourly window, with room for a server's rounding.
HORIZON = 3900.0

_FLAGS = frozenset(
    {"retryable", "isretryable", "retriable", "isretriable", "shouldretry", "canretry", "retry"}
    | {"transient", "istransient", "temporary", "istemporary"}
)
# `re` compiles this on first use, since few processes meet SOAP.
_CALLER_FAULT = (
    r"(?i)client|sender|invalid|malformed|failed(?:auth|check)|mustunderstand|versionmismatch"
)
_HINT_HEADERS = ("should-retry", "-retryable")
_BOOLEANS = {"true": True, "false": False}
_TOO_LARGE = Verdict(Category.INVALID_REQUEST, False, "the request exceeds the whole allowance")
# https://www.rfc-editor.org/rfc/rfc8628#section-3.5
_PENDING = Verdict(Category.AUTHENTICATION, True, "OAuth's device flow is waiting for the user")
# A length of time in the message of any other error is seldom a wait.
_CATEGORIES_WITH_WAITS = frozenset({Category.RATE_LIMIT, Category.QUOTA, Category.BILLING})


def judge(facts: Facts, profile: Profile | None) -> tuple[Verdict, float | None]:
    """Return an error's verdict, and the seconds to wait if the response states any.

    The user's profile is applied last, so that no built-in rule can undo it.
    """
    ruling, rule, is_users = _profile_ruling(facts, profile)
    if facts.settled and not is_users:
        return facts.settled, facts.wait
    reads_words = profile is None or profile.heuristics
    verdict, wait = _by_ruling(facts, ruling, rule, reads_words)
    is_limit = verdict.category is Category.RATE_LIMIT
    if verdict.retryable and reads_words and not (ruling and (is_users or ruling.retryable)):
        verdict = _by_allowance(facts, verdict)
    verdict = _by_header(facts.headers, verdict)
    if verdict.retryable and wait is not None and wait > HORIZON:
        category = Category.QUOTA if is_limit else verdict.category
        verdict = Verdict(category, False, "the stated wait is well over an hour")
    elif not (verdict.retryable or is_limit or verdict.category in _CATEGORIES_WITH_WAITS):
        wait = facts.wait
    if ruling and is_users:
        verdict = verdict._replace(category=ruling.category or verdict.category)
        if ruling.retryable is not None:
            verdict = verdict._replace(retryable=ruling.retryable, rule=rule)
    return verdict, wait


def _by_ruling(
    facts: Facts, ruling: Ruling | None, rule: str, reads_words: bool
) -> tuple[Verdict, float | None]:
    """Return the verdict and wait by the profile's `ruling`, or else flag, wording or status."""
    wait = facts.wait
    if wait is None and facts.message:
        wait = waits.in_message(facts.message, facts.headers)
    if ruling is None or ruling.category is None:
        verdict = facts.settled or by_status(facts.status)
        if reads_words and not facts.settled:
            verdict, wait = _by_wording(facts, wait)
        verdict = _by_flag(facts.nodes, verdict)
        if ruling is not None:
            verdict = verdict._replace(retryable=ruling.is_retryable, rule=rule)
    else:
        verdict = Verdict(ruling.category, ruling.is_retryable, rule)
    if verdict.category is Category.RATE_LIMIT and wait is None:
        wait = waits.until_reset(facts)
    return verdict, wait


def _by_header(headers: dict[str, str], verdict: Verdict) -> Verdict:
    """Return `verdict`, with retryability overridden by a header such as `x-should-retry`."""
    for name in [name for name in headers if name.endswith(_HINT_HEADERS)]:
        hint = _BOOLEANS.get(headers[name].partition(",")[0].strip().lower())
        if hint is not None:
            return verdict._replace(retryable=hint, rule=f"the {name} header")
    return verdict


def is_expected(facts: Facts, profile: Profile) -> bool:
    """Return True if the first matching profile rule that sets `expected` sets it to true."""
    for rule in profile.rules:
        if rule.is_expected is not None and _matches(rule, facts):
            return rule.is_expected
    return False


def _profile_ruling(facts: Facts, profile: Profile | None) -> tuple[Ruling | None, str, bool]:
    """Return the profile's ruling on this error, its description, and whether the user wrote it."""
    for layer in profile.layers if profile else ():
        name = f"profile {profile and profile.name}"
        for rule in layer.rules:
            if rule.ruling is not None and _matches(rule, facts):
                return rule.ruling, f"{name}: the rule for {rule.description}", layer.is_users
        if facts.code is not None and facts.code in layer.codes:
            return layer.codes[facts.code], f"{name}: code {facts.code}", layer.is_users
    return None, "", False


def _matches(rule: Rule, facts: Facts) -> bool:
    """Return True if the error meets every condition of a profile's `rule`."""
    if facts.is_block and rule.is_expected and not (rule.codes or rule.phrases or rule.where):
        return False  # A rule that expects a 403 means the vendor's, and not a firewall's.
    statuses = rule.statuses
    if statuses and facts.status not in statuses and facts.http_status not in statuses:
        return False
    if rule.codes and facts.code not in rule.codes:
        return False
    if rule.phrases and not _contains(facts.message, rule.phrases):
        return False
    if (rule.routes or rule.hosts) and not _covers_request(rule, facts):
        return False
    return all(
        any(
            _contains(value, phrases)
            for value in values_at([location], facts.headers, facts.document)
        )
        for location, phrases in rule.where
    )


def _covers_request(rule: Rule, facts: Facts) -> bool:
    """Return True if the request's host, method and path are among those that `rule` names."""
    method, url = facts.request
    if not url:
        return False  # Some SDKs' exceptions do not say where the request went.
    target = RouteTarget(method, url)
    if rule.hosts and not any_glob(rule.hosts, target.host):
        return False
    # A rule for `HEAD` must not excuse what may have been a `GET`.
    routes = [route for route in rule.routes if method is not None or not route.methods]
    return not rule.routes or matches_any(routes, target)


def _contains(value: object, phrases: tuple[str, ...]) -> bool:
    """Return True if `value`, as lower-case text, contains any of `phrases`."""
    if not isinstance(value, (str, int, float)):
        return False
    text = str(value).lower()
    return any(phrase in text for phrase in phrases)


def _by_wording(facts: Facts, wait: float | None) -> tuple[Verdict, float | None]:
    """Return the verdict from the code and message, and `wait` or else a spent quota's reset."""
    if facts.code == "authorization_pending":
        return _PENDING, wait
    status = facts.status
    names, message = other_words(facts)
    verdict = meanings.judge(status, facts.code, names, message, has_wait=wait is not None)
    if verdict is None:
        return _by_other_signs(facts, wait), wait
    # A quota whose reset is known is judged by how far off that is.
    is_open_ended = verdict.category is Category.QUOTA and wait is None
    if is_open_ended and (reset := waits.until_reset(facts, surely_spent=True)):
        return meanings.judge(status, facts.code, names, message, has_wait=True) or verdict, reset
    return verdict, wait


def _by_other_signs(facts: Facts, wait: float | None) -> Verdict:
    """Judge an error whose wording says nothing, by its SOAP fault, wait, headers or status."""
    status, usual = facts.status, by_status(facts.status)
    # A SOAP fault is a 500 whoever is at fault. Its outer code says who.
    if status >= 500 and re.match(_CALLER_FAULT, soap_fault_code(facts.nodes)):
        return Verdict(Category.INVALID_REQUEST, False, "the SOAP fault blames the caller")
    may_be_limit = status in (403, 418, 420) and not meanings.names_a_denial(facts.code)
    if may_be_limit and (facts.wait or waits.limit_is_spent(facts.headers)):
        return Verdict(Category.RATE_LIMIT, True, f"a {status} with a wait or a spent rate limit")
    if wait is not None and status in (409, 413):
        return Verdict(usual.category, True, f"a {status} with a stated wait")
    if wait is not None and status < 400:
        return Verdict(Category.UNAVAILABLE, True, f"a {status} with a stated wait")
    return facts.if_unexplained or usual


def _by_allowance(facts: Facts, verdict: Verdict) -> Verdict:
    """Return `verdict`, or a non-retryable one if the request exceeds the whole limit.

    No wait can make room for such a request. A limit of 0 is a `quota`.
    """
    if verdict.category is not Category.RATE_LIMIT:  # a gateway may relay a limit as a 5xx
        return _TOO_LARGE if allowances.is_exceeded_in(facts.message) else verdict
    allowance = allowances.find(facts)
    if allowance is None:
        return verdict
    if allowance.limit == 0:
        return Verdict(Category.QUOTA, False, "the limit is 0")
    return _TOO_LARGE if allowance.is_exceeded else verdict


def _by_flag(nodes: list[Node], verdict: Verdict) -> Verdict:
    """Return `verdict`, with retryability overridden by a body field such as `retryable`."""
    for _, fields, _ in nodes:
        for key in sorted(_FLAGS.intersection(fields)):
            value = fields[key]
            flag = _BOOLEANS.get(value.lower()) if isinstance(value, str) else value
            if isinstance(flag, bool):
                return verdict._replace(retryable=flag, rule=f"the {key} flag in the body")
    return verdict
