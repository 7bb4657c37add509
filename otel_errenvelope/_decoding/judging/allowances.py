"""Compares the size of a request with the whole allowance, where an error gives both."""

from __future__ import annotations

import math
import re
from typing import NamedTuple

from ..fields.envelope import Facts, Node

# `re` compiles these on first use, since only errors about limits need them.
_NUMBER = r"[ :=]{1,3}([0-9]{1,12}(?:,[0-9]{3}){0,3}(?:\.[0-9]{1,9})?)(?![0-9a-z/]|[.,][0-9])"
# "Limit 6000, Used 0, Requested 6294", or "limit: 0". "Remaining limit: 0" is what is left.
_LIMIT = (
    r"limit(?<!remaining limit)(?<!available limit)(?<![a-z_?&-]limit)"
    rf"(?: of| is)?{_NUMBER}(?! remaining| left)"
)
# The requested amount is in tokens or the like, so it cannot be compared with a limit on calls.
_LIMIT_ON_CALLS = r"[0-9] (?:requests?|calls?|rpm)\b"
_REQUESTED = rf"requested{_NUMBER}"
_REQUESTED_AFTER = r"(?<![0-9,.])([0-9]{1,12}(?:,[0-9]{3}){0,3}) (?:tokens )?requested"
_LIMIT_HEADER = r"rate-?limit-limit(?:-req\w*|-tokens)?(?:-minute|-day)?$"


class Allowance(NamedTuple):
    """The full size of a limit, and how much of it one request asked for."""

    limit: float
    requested: float | None = None
    #: How long until the request fits, for an allowance that refills steadily.
    wait: float | None = None

    @property
    def is_exceeded(self) -> bool:
        return self.requested is not None and self.requested > self.limit


#: For a message that says "request too large", and gives no figures.
_TOO_LARGE = Allowance(limit=1, requested=math.inf)


def is_exceeded_in(message: str | None) -> bool:
    """Return True if the figures in `message` show a request larger than the whole limit."""
    allowance = _in_message(message) if message else None
    return allowance is not None and allowance.is_exceeded


def find(facts: Facts) -> Allowance | None:
    """Return the allowance in a rate-limit error's message, headers or cost block, or `None`."""
    message = facts.message or ""
    if stated := _in_message(message):
        return stated
    if "Request too large" in message or "request too large" in message:
        return _TOO_LARGE
    if facts.wait is not None:
        return None
    for name, value in facts.headers.items():
        if value == "0" and facts.status == 429 and re.search(_LIMIT_HEADER, name):
            return Allowance(0)
    return in_cost_block(facts.nodes)


def in_cost_block(nodes: list[Node]) -> Allowance | None:
    """Return the allowance in `extensions.cost` of a GraphQL API that meters by cost, or `None`."""
    for name, fields, _ in nodes:
        cost = fields.get("cost") if name == "extensions" else None
        if not isinstance(cost, dict) or not isinstance(bucket := cost.get("throttleStatus"), dict):
            continue
        requested = _amount(cost.get("requestedQueryCost"))
        limit, left, rate = (
            _amount(bucket.get(key))
            for key in ("maximumAvailable", "currentlyAvailable", "restoreRate")
        )
        if requested is None or limit is None:
            continue
        if left is None or not rate or not left < requested <= limit:
            return Allowance(limit, requested)
        return Allowance(limit, requested, (requested - left) / rate)
    return None


def _amount(value: object) -> float | None:
    """Return `value` as a float if it is a plausible non-negative number, or else `None`."""
    return float(value) if isinstance(value, int | float) and 0 <= value < 1e15 else None


def _in_message(message: str) -> Allowance | None:
    """Parse figures such as "Limit 6000, Requested 6294" or "limit: 0", or return `None`."""
    text = message.lower()
    limits = [float(number.replace(",", "")) for number in re.findall(_LIMIT, text)]
    if 0 in limits:
        return Allowance(0)
    # With several limits, there is no telling which of them the request is measured against.
    requested = re.search(_REQUESTED, text) or re.search(_REQUESTED_AFTER, text)
    if requested and len(set(limits)) == 1 and not re.search(_LIMIT_ON_CALLS, text):
        return Allowance(limits[0], float(requested[1].replace(",", "")))
    return None
