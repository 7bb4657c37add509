"""Reads what is left of a rate limit from the headers of any response."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from email.utils import formatdate, parsedate_to_datetime
from functools import partial
from typing import NamedTuple

from .._profiles.schema import Profile, RateLimit
from .fields import waits

#: The name of a limit whose headers give it none.
UNNAMED = "requests"

# `re` compiles these on first use, which keeps them out of start-up.
# The limit's name may stand before the word or after it.
_REMAINING = r"(?:.*-)?rate-?limit-(?:([a-z][a-z-]{0,31})-)?remaining(?:-([a-z][a-z-]{0,39}))?"
_NAME = r"[A-Za-z][\w-]{0,39}"
_USED = r"([0-9]{1,15})/([0-9]{1,15})"
_MAX_POLICIES = 8
# A vendor may work out the reset as the request comes in, and take a while to answer.
_LATE_ANSWER = 30
# A reset of at least this many characters is a timestamp. A duration is shorter.
_LENGTH_OF_MOMENT = 10
# The years 2001 to 2286. A `Date` outside them comes from no working clock.
_EARLIEST, _LATEST = 1e9, 1e10


class RateLimitReading(NamedTuple):
    """The state of one rate limit, as one response reported it."""

    name: str
    remaining: float
    limit: float | None
    #: The header's text. `seconds_to_reset` parses it, for the few readings that need that.
    reset: str | None = None


#: Takes a response's headers, with lower-case names.
Reader = Callable[[dict[str, str]], "list[RateLimitReading]"]


def is_wanted(header: str, profile: Profile | None) -> bool:
    """Return True if the lower-case header name may be needed to read a rate limit."""
    if "ratelimit" in header or "rate-limit" in header or header == "date":
        return True
    return profile is not None and any(header in each.headers for each in profile.rate_limits)


def readers_for(headers: tuple[str, ...], profile: Profile | None) -> list[Reader]:
    """Return a `Reader` for each rate limit in a response that has these header names.

    The profile's rules come first. A vendor sends the same names each time, so the caller can reuse
    the list.
    """
    own: list[RateLimit] = []
    for layer in profile.layers if profile else ():
        said = {word for each in own for word in (each.name, each.header)}
        found = (each for each in layer.rate_limits if each.header in headers)
        own += [each for each in found if said.isdisjoint((each.name, each.header))]
    taken = {each.header for each in own}
    general = filter(None, (_rule_from_name(header) for header in headers if header not in taken))
    readers: list[Reader] = [partial(_READERS[each.form], each) for each in (*own, *general)]
    return [*readers, _read_draft] if "ratelimit" in headers else readers


def seconds_to_reset(reset: str, date: str | None, now: float) -> float | None:
    """Return the time until a reset, by the server's clock if `date` is valid, else by `now`.

    It is negative for a reset that was long past when the response came, as from a cache.
    """
    with suppress(ValueError, OverflowError, IndexError, TypeError):
        stated = parsedate_to_datetime(date or "").timestamp()
        now = stated if _EARLIEST <= stated < _LATEST else now
    seconds = waits.seconds(reset, {"date": formatdate(now)})
    if seconds != 0 or len(reset) < _LENGTH_OF_MOMENT:
        return seconds
    return 0 if waits.seconds(reset, {"date": formatdate(now - _LATE_ANSWER)}) else -1


def _rule_from_name(header: str) -> RateLimit | None:
    """Build the rule for a header such as `x-ratelimit-remaining-tokens`, or return `None`.

    The rule's other headers are named alike: `x-ratelimit-limit-tokens`, and so on.
    """
    match = re.fullmatch(_REMAINING, header)
    if match is None:
        return None
    limit, reset, name = (
        header.replace("remaining", each) for each in ("limit", "reset", "resource")
    )
    return RateLimit(match[1] or match[2] or UNNAMED, "remaining", header, limit, reset, name)


def _read_remaining(rule: RateLimit, headers: dict[str, str]) -> list[RateLimitReading]:
    """Read a limit whose header gives the number that is left."""
    name = rule.name
    if rule.name_header in headers and re.fullmatch(_NAME, headers[rule.name_header]):
        name = headers[rule.name_header]
    limit = _number(headers[rule.limit]) if rule.limit in headers else None
    return _if_valid(name, _number(headers[rule.header]), limit, headers.get(rule.reset))


def _read_used(rule: RateLimit, headers: dict[str, str]) -> list[RateLimitReading]:
    """Read a limit whose header has the form `used/limit`."""
    match = re.search(_USED, headers[rule.header])
    if match is None:
        return []
    used, limit = int(match[1]), int(match[2])
    return _if_valid(rule.name, max(0, limit - used), limit, headers.get(rule.reset))


def _read_percent_used(rule: RateLimit, headers: dict[str, str]) -> list[RateLimitReading]:
    """Read the most used of `rule.fields` from a JSON header of percentages, as a limit of 100."""
    members = re.findall(r'"(\w+)" ?: ?([0-9]{1,6}(?:\.[0-9]{1,6})?)\b', headers[rule.header])
    used = [float(value) for key, value in members if key in rule.fields]
    return [RateLimitReading(rule.name, max(0, 100 - max(used)), 100)] if used else []


def _read_draft(headers: dict[str, str]) -> list[RateLimitReading]:
    """Read the limits in the IETF draft's `RateLimit` and `RateLimit-Policy` headers.

    https://datatracker.ietf.org/doc/draft-ietf-httpapi-ratelimit-headers/
    Its forms are `"day";r=5;t=30`, with `"day";q=100` in the policy, and before that
    `limit=100, remaining=5, reset=30`.
    """
    policies = dict(_items(headers.get("ratelimit-policy", "")))
    readings = []
    for name, found in _items(headers["ratelimit"]):
        remaining = _number(found.get("r") or found.get("remaining") or "")
        limit = _number(found.get("limit") or policies.get(name, {}).get("q") or "")
        name = name if re.fullmatch(_NAME, name) else UNNAMED
        readings += _if_valid(name, remaining, limit, found.get("t") or found.get("reset"))
    return readings


def _items(header: str) -> Iterator[tuple[str, dict[str, str]]]:
    """Yield the name and the parameters of each policy in a header of the IETF draft."""
    for item in header.split(",")[:_MAX_POLICIES] if ";" in header else [header]:
        # Hugging Face puts the kind of policy before its name: `"fixed window";"api";q=500`.
        first, *parameters = item.split(";")
        name = next((each for each in parameters if each.lstrip().startswith('"')), first)
        yield name.strip(' "'), dict(re.findall(r"(?:^|[;, ])([a-z]+)=([^;, ]+)", item))


def _number(text: str) -> float | None:
    """Parse the first number in a header, or return `None` if it is not a plausible count.

    More may follow: a proxy may repeat a header, and the older draft appends policies.
    """
    try:
        number = int(text) if text.isdecimal() else float(re.split("[,;]", text)[0])
    except ValueError:
        return None
    return number if 0 <= number < 2**53 else None


def _if_valid(
    name: str, remaining: float | None, limit: float | None, reset: str | None
) -> list[RateLimitReading]:
    """Return a list of one reading, or an empty list if the figures are missing or impossible."""
    if remaining is None or (limit is not None and (remaining > limit or limit == 0)):
        return []
    return [RateLimitReading(name, remaining, limit, reset)]


_READERS = {"remaining": _read_remaining, "used": _read_used, "percent_used": _read_percent_used}
