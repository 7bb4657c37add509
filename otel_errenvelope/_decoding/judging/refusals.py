"""Decides whether the vendor turned a request away before running it.

A refusal is enough for the retry loop to resend a write, so in any doubt the answer is no.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from string import digits

from ..._model import Category, never
from ..._profiles.locations import Location, values_at
from ..._profiles.schema import Profile
from ..fields.envelope import Facts, plain_key

# Counts, or lists, of what a batch got done before it met a limit.
_DONE = frozenset(
    {"created", "updated", "deleted", "inserted", "upserted", "modified", "written", "imported"}
    | {"indexed", "processed", "accepted", "succeeded", "successful", "successes", "sent"}
    | {"completed", "applied", "affected", "batches", "partial", "partialsuccess"}
)
# Lists with an outcome for each part of a batch.
_OUTCOMES = frozenset({"items", "results", "responses", "failures"})
_REPORTS = frozenset({"data", "result", "summary", "stats", "meta", "details", "error"})
_USUAL_MESSAGE = Location(None, ("error", "message"))
_BARE_MESSAGES = ("service unavailable", "service temporarily unavailable", "bad gateway")
_MAX_FIELDS = 64
_LONGEST_REFUSAL = 8192


def check_for(facts: Facts, category: Category, is_from_prose: bool) -> Callable[[], bool]:
    """Return a function that says whether the error is a 429 or a throttle that shows no work done.

    `is_from_prose` says that `category` rests only on the message. The function lives as long as
    the response, so it keeps the parsed body only if it needs that.
    """
    # A 429 is a refusal whether the cause is a rate, an unpaid bill or the vendor's own load.
    # A message can report a limit that was met halfway, so it counts only with a 403 or a 429.
    if facts.status == 429 or (
        category is Category.RATE_LIMIT and (facts.http_status == 403 or not is_from_prose)
    ):
        return partial(_shows_no_work, facts.document)
    return never


def has_envelope(facts: Facts, profile: Profile) -> bool:
    """Return True if the body has a message where the vendor's own error format puts one.

    A gateway sends nothing, a page, an envelope of its own, or just the name of the status.
    """
    messages = values_at([*profile.message, _USUAL_MESSAGE], facts.headers, facts.document)
    return any(
        isinstance(message, str) and message.lower().strip(". " + digits) not in _BARE_MESSAGES
        for message in messages
    )


def is_too_long(headers: dict[str, str], limit: int) -> bool:
    """Return True if a body over `limit` bytes is more likely a batch's report than a refusal.

    That is so for JSON, unless `limit` is so low that a refusal could exceed it.
    """
    return limit >= _LONGEST_REFUSAL and "json" in headers.get("content-type", "")


def _shows_no_work(document: object) -> bool:
    """Return False if a body shows that part of the request ran.

    The signs are a count such as `updated`, a list of outcomes, and GraphQL's `data` or `path`.
    """
    if isinstance(document, list):  # one outcome for each part of a batch, or just the errors
        return not any(map(_is_a_success, document[:_MAX_FIELDS]))
    if isinstance(document, dict):
        return not (_reports_work(document, 1) or _began_graphql(document))
    return True


def _reports_work(report: dict[str, object], depth: int) -> bool:
    """Return True if `report` counts finished work or lists outcomes, up to `depth` levels down."""
    for spelled, value in report.items():
        if not value or type(value) is str or len(spelled) > _MAX_FIELDS:
            continue
        key = plain_key(spelled)
        if isinstance(value, dict):
            if depth and key in _REPORTS and _reports_work(value, depth - 1):
                return True
        elif key in _OUTCOMES:
            if isinstance(value, list):
                return True
        elif _counts_work(key) and not _is_a_moment(value):
            return True
    return False


def _counts_work(key: str) -> bool:
    """Return True if `key` names finished work, as `updated` and `numrowsinserted` do."""
    stem = key.removesuffix("count").removesuffix("ids").removeprefix("num").removeprefix("total")
    stem = stem.removeprefix("rows").removeprefix("items").removeprefix("records")
    return stem in _DONE or key == "successcount"


def _is_a_moment(value: object) -> bool:
    """Return True if `value` is an epoch time. `created` is as often a time as a count."""
    return isinstance(value, int | float) and value > 1e9


def _is_a_success(outcome: object) -> bool:
    """Return True if one item of a batch's reply shows a success."""
    if not isinstance(outcome, dict):
        return False
    status = outcome.get("status", outcome.get("code"))
    return "result" in outcome or outcome.get("success") is True or status in (200, 201, 202, 204)


def _began_graphql(document: dict[str, object]) -> bool:
    """Return True if a GraphQL reply has `data` or an error with a `path`: execution had begun."""
    errors = document.get("errors")
    if not isinstance(errors, list):
        return False
    data = document.get("data")
    return (isinstance(data, dict) and bool(data)) or any(
        isinstance(error, dict) and isinstance(error.get("path"), list) and error["path"]
        for error in errors[:_MAX_FIELDS]
    )
