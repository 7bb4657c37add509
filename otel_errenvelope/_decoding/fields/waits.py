"""Finds how long a response asks the caller to wait, whether it gives a duration or a time."""

from __future__ import annotations

import re
import time
from datetime import datetime, timezone
from email.utils import parsedate_to_datetime
from itertools import islice

from ..judging.allowances import in_cost_block
from .envelope import Facts, Node

#: Longer waits are reported as this: ten years.
MAX_WAIT = 315_360_000.0
# Nobody asks for a wait of thirty years, so larger numbers are epoch times: in s, ms, us or ns.
_EPOCH = 1e9

# A pattern that is left as text is seldom needed, so `re` compiles it on first use.
_PART_UNIT = r"(milli|ms|s|m|h|d)[a-z]{0,8}"
_PART = rf"([0-9]{{1,12}}(?:\.[0-9]{{1,12}})?) ?{_PART_UNIT} ?"
_UNITS = {"milli": 0.001, "ms": 0.001, "s": 1, "m": 60, "h": 3600, "d": 86400}
_ISO_FRACTION = r"\.[0-9]+"

_MS_HEADERS = ("retry-after-ms", "x-ms-retry-after-ms", "x-retry-after-ms")
_WAIT_KEY = re.compile(
    r"(?:retry(?:after|in|delay|at|wait)|tryagain(?:after|in)|backoff|wait(?:time)?"
    r"|secondstowait|secondsuntilretry|estimatedtime)(?:in)?(?:s|secs?|seconds|(ms|millis|milliseconds))?"
)
_RESET_KEY = re.compile(
    r"(?:ratelimit|limit|quota|timeto|timeuntil)?resets?(?:at|in|after|time|timestamp|delay)?"
    r"(?:in)?(?:seconds|ms)?"
)
_WAIT_HEADER = re.compile(r"-retry-?(?:after|in)(?:-seconds)?$")
_RESET_HEADER = re.compile(r"(?:limit|quota|throttl).{0,30}reset")
# A vendor's own parameter, such as `acme-t`, is only a comment.
_RATELIMIT_PARAMETER = r"(?<![\w.*-])(r|t|remaining|reset)=([0-9.]{1,20})"
# In the JSON of a usage header. It is 0 for a limit that has room.
# https://developers.facebook.com/docs/graph-api/overview/rate-limiting
_MINUTES_BLOCKED = r'"estimated_time_to_regain_access" ?: ?([1-9][0-9]{0,5})'
_UNIT = "ms|milliseconds?|s|secs?|seconds?|m|mins?|minutes?|h|hrs?|hours?|d|days?"
_AMOUNT = r"[0-9]{1,12}(?:\.[0-9]{1,12})? ?|(?:an?|one) (?=minute|hour|day)"
# "9m38s", "1 minute and 30 seconds" or "02:15:00".
_LENGTH = rf"((?:(?:{_AMOUNT})(?:{_UNIT})(?![a-z])(?:,? and |,? )?){{1,4}})"
_CLOCK_LENGTH = r"(?<=in )([0-9]{1,3}):([0-9]{2}):([0-9]{2})\b"
#: A length of time is a wait only after one of these.
_LEAD_INS = (
    *("again", "retry", "retrying", "retried", "retry-after", "retry_after", "retrydelay", "wait"),
    *("reset", "resets", "refresh", "refreshes", "replenished", "available", "back", "lifted"),
    *("request this", "try", "blocked", "banned", "suspended"),
)
_WAIT_IN_MESSAGE = (
    rf"\b(?:{'|'.join(_LEAD_INS)})(?:(?: [a-z]{{1,12}}){{0,2}} (?:in|after)| for)?"
    rf"(?: at least| about| approximately| another| around)?[ :=~\"'\\]{{1,6}}"
    rf"(?:{_LENGTH}|{_CLOCK_LENGTH})"
)
_WAIT_BEFORE_ITS_WORDS = rf"(?<![\w.]){_LENGTH}(?:to go|later|until (?:the )?reset)"
# "Retry after 30" has no unit, like the header. Anything else that follows is not a unit of time.
_BARE_WAIT_IN_MESSAGE = (
    r"\bretry[-_ ]?after[ :=]{1,3}([0-9]{1,6}(?:\.[0-9]{1,9})?)(?:$|[,;)]|\.(?![0-9]))"
)
_CHINESE_WAIT_IN_MESSAGE = r"([0-9]{1,6}) ?(秒|分钟|小时)后"
_CHINESE_UNITS = {"秒": 1, "分钟": 60, "小时": 3600}
_MOMENT_IN_MESSAGE = (
    r"\b(?:(?:again|retry|resets?|access|available|resumes?) (?:at|on|after)|until|retry-after):? "
    r"(?:([0-9]{4}-[0-9]{2}-[0-9]{2})(?:t| at | )([0-9]{2}:[0-9]{2}(?::[0-9]{2})?)(?:\.[0-9]{1,9})?"
    # The zone is required, since we cannot know the server's.
    r" ?(z\b|utc|gmt|[+-][0-9]{2}:?[0-9]{2})|([0-9]{13}|[0-9]{10})\b)"
)
_MAX_RELAYED_HEADERS = 64


def stated_wait(headers: dict[str, str], nodes: list[Node]) -> float | None:
    """Return the seconds to wait from `Retry-After` or a similar header or body field, or `None`.

    A value in milliseconds is preferred, since one in seconds is rounded.
    """
    for name in _MS_HEADERS:
        if name in headers and (wait := seconds(headers[name], headers, 0.001)):
            return wait
    in_body = None
    in_header = seconds(headers["retry-after"], headers) if "retry-after" in headers else None
    for _, fields, _ in nodes:
        for key in filter(_unit_of, fields):
            unit = _unit_of(key)
            wait = seconds(fields[key], headers, unit)
            if wait and unit < 1 and wait > (in_header or 0) - 1:
                return wait
            in_body = wait if in_body is None else in_body
    if in_header is not None:
        return in_header
    if in_body is not None:
        return in_body
    for name, value in headers.items():
        if name in _MS_HEADERS or _WAIT_HEADER.search(name):
            return seconds(value, headers, 0.001 if name in _MS_HEADERS else 1)
    relayed = _relayed_headers(headers, nodes)
    return stated_wait(relayed, []) if relayed else None


def in_message(message: str, headers: dict[str, str]) -> float | None:
    """Return the seconds to wait that `message` states, or `None`.

    Examples are "try again in 9m38s" and "retry after 2026-02-10T10:15:00Z". A time without a zone
    is ignored.
    """
    text = message.lower()
    if match := re.search(_WAIT_IN_MESSAGE, text) or re.search(_WAIT_BEFORE_ITS_WORDS, text):
        if match[1] is None:
            return int(match[2]) * 3600.0 + int(match[3]) * 60 + int(match[4])
        length = re.sub(r"\b(?:an?|one) ", "1 ", re.sub(r",| and\b", "", match[1]))
        return seconds(length, {})
    if match := re.search(_MOMENT_IN_MESSAGE, text):
        day, clock, zone, epoch = match.groups()
        offset = f"{zone[:3]}:{zone[-2:]}" if zone and zone[0] in "+-" else "Z"
        # A moment that is already past says nothing of how long the limit lasts.
        return seconds(epoch or f"{day}T{clock}{offset}", headers) or None
    if match := re.search(_BARE_WAIT_IN_MESSAGE, text):
        return float(match[1])
    if match := re.search(_CHINESE_WAIT_IN_MESSAGE, text):
        return float(match[1]) * _CHINESE_UNITS[match[2]]
    return None


def until_reset(facts: Facts, *, surely_spent: bool = False) -> float | None:
    """Return the seconds until the exceeded rate limit resets, or `None`.

    The sources are reset headers (also those that a gateway quotes in its body), reset fields and
    GraphQL's cost block. With `surely_spent`, a header counts only if nothing is left of its limit.
    """
    headers, nodes = facts.headers, facts.nodes
    for source in (_relayed_headers(headers, nodes), headers):
        spent, unknown = _resets(source)
        if spent:
            return max(spent)
        if unknown and not surely_spent:
            return min(unknown)
    for _, fields, _ in nodes:
        for key in filter(_RESET_KEY.fullmatch, fields):
            wait = seconds(fields[key], headers, 0.001 if key.endswith("ms") else 1)
            if wait is not None:
                return wait
    allowance = in_cost_block(nodes)
    return None if allowance is None or allowance.wait is None else min(allowance.wait, MAX_WAIT)


def limit_is_spent(headers: dict[str, str]) -> bool:
    """Return True if a rate-limit header says that nothing remains."""
    left = (value for name, value in headers.items() if "limit" in name and "remaining" in name)
    return any(seconds(value, {}) == 0 for value in left)


def _relayed_headers(headers: dict[str, str], nodes: list[Node]) -> dict[str, str]:
    """Return the provider's headers that a gateway quotes in its own body, or an empty dict."""
    for _, fields, _ in nodes:
        if isinstance(relayed := fields.get("headers"), dict):
            return {"date": headers.get("date", "")} | {
                name[:64].lower(): str(value)[:256]
                for name, value in islice(relayed.items(), _MAX_RELAYED_HEADERS)
                if isinstance(value, str | int | float)
            }
    return {}


def _resets(headers: dict[str, str]) -> tuple[list[float], list[float]]:
    """Return the seconds to each reset: of limits that are spent, and of those that may be.

    A limit with room left did not cause the error, so it is in neither list.
    """
    limits = []
    for name in filter(_RESET_HEADER.search, headers):
        if f"{name}-after" in headers:
            continue  # That header gives the same reset as a duration, which needs no clock.
        unit = 0.001 if name.endswith("-ms") else 1
        counter = name.removesuffix("-after").removesuffix("-ms").replace("reset", "remaining")
        limits.append((seconds(headers[name], headers, unit), headers.get(counter)))
    if "ratelimit" in headers:  # the IETF draft: `"day";r=0;t=30` or `remaining=0, reset=30`
        value = re.sub(r'"[^"]*"', "", headers["ratelimit"])
        for policy in value.split(",")[:8] if ";" in value else [value]:
            found = dict(re.findall(_RATELIMIT_PARAMETER, policy))
            reset = seconds(found.get("t") or found.get("reset"), headers)
            limits.append((reset, found.get("r") or found.get("remaining")))
    for name in [name for name in headers if name.endswith("-usage")]:
        limits += [(int(it) * 60.0, "0") for it in re.findall(_MINUTES_BLOCKED, headers[name])]
    known = [(wait, seconds(left, headers)) for wait, left in limits if wait is not None]
    return [w for w, left in known if left == 0], [w for w, left in known if left is None]


def _unit_of(key: str) -> float:
    """Return the seconds per unit for a body's key that states a wait, or 0 for any other key."""
    match = _WAIT_KEY.fullmatch(key)
    return 0 if match is None else 0.001 if match[1] else 1


def seconds(value: object, headers: dict[str, str], unit: float = 1.0) -> float | None:
    """Convert a number, duration, date or epoch time to a wait in seconds, or return `None`.

    The result is from 0 to `MAX_WAIT`. `unit` is the seconds per unit of a plain number. A time is
    measured from the `Date` in `headers`.
    """
    if isinstance(value, str):
        text = value.strip()[:64]
        try:
            value = float(text)
        except ValueError:
            return _from_text(text, headers, unit)
    if isinstance(value, dict):  # a protobuf Duration
        whole, nanos = value.get("seconds"), value.get("nanos")
        base = seconds(whole, headers) if isinstance(whole, (str, int)) else None
        fraction = nanos / 1e9 if isinstance(nanos, int) and 0 < nanos < 1e9 else 0.0
        return None if base is None else base + fraction
    if isinstance(value, bool) or not isinstance(value, (int, float)) or not 0 <= value < 1e300:
        return None
    if value * unit < _EPOCH:
        return min(value * unit, MAX_WAIT)
    for per_second in (1, 1e3, 1e6, 1e9):
        if _EPOCH <= value / per_second < 10 * _EPOCH:
            return _until(value / per_second, headers)
    return MAX_WAIT


def _from_text(text: str, headers: dict[str, str], unit: float) -> float | None:
    """Convert a duration such as "6m0s", or a date, to a wait in seconds, or return `None`."""
    lowered = text.lower().removeprefix("pt")
    if lowered and not re.sub(_PART, "", lowered):  # "48s", "6m0s", "2 minutes", "PT30S"
        return min(sum(float(n) * _UNITS[name] for n, name in re.findall(_PART, lowered)), MAX_WAIT)
    if (moment := _moment(text)) is not None:
        return _until(moment, headers)
    first, comma, _ = text.partition(",")  # a header sent twice
    return seconds(first, headers, unit) if comma else None


def _until(moment: float, headers: dict[str, str]) -> float:
    """Return the seconds until the epoch time `moment`, from the `Date` header or else from now."""
    # The server's clock is preferred, since this machine's may be minutes off.
    now = _moment(headers.get("date", "")[:64])
    return min(max(0.0, moment - (time.time() if now is None else now)), MAX_WAIT)


def _moment(text: str) -> float | None:
    """Parse an ISO 8601 or HTTP date into epoch seconds, or return `None`. No zone means UTC."""
    try:
        if text[:4].isdigit() and text[4:5] == "-":
            # Python 3.10 reads neither "Z" nor fractions of any length.
            moment = datetime.fromisoformat(re.sub(_ISO_FRACTION, "", text).replace("Z", "+00:00"))
        else:
            moment = parsedate_to_datetime(text)
        return (moment if moment.tzinfo else moment.replace(tzinfo=timezone.utc)).timestamp()
    except (ValueError, OverflowError, IndexError, TypeError):
        return None
