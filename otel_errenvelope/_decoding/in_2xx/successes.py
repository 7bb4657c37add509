"""Decides from the request and headers which 2xx bodies to search for a failure."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from enum import Enum, auto
from typing import TYPE_CHECKING, TypeAlias

from ..._profiles.origins import GRAPHQL_HINT
from ..._url import split

if TYPE_CHECKING:
    from ..._config import Settings
    from ..._profiles.origins import Origin
    from ..._profiles.schema import Profile, SuccessError


class GeneralRule(Enum):
    """A test for a failure inside a 2xx that needs no profile. `hidden_failures` applies it."""

    GRAPHQL = auto()
    #: The shapes that `errors_in_success` looks for.
    ANY_BODY = auto()


SuccessRule: TypeAlias = "SuccessError | GeneralRule"

_MAY_BE_GRAPHQL = re.compile(GRAPHQL_HINT).search
# `re` compiles these on first use, which keeps them out of start-up.
_GRAPHQL_PATH = r"(?i)/(?:graphql|gql)(?:\.json|\.php|/v[0-9]\w{0,12}|/[0-9-]{7,10})?/?$"
_ENVELOPE_TYPE = r"(?i)^$|[/+.-](?:json|xml)\b|^text/plain|urlencoded"
# These statuses have no content, or a part of a stored file.
_WITHOUT_ENVELOPE = (204, 205, 206)


def may_be_error(settings: Settings, method: str | None, url: str, status: int) -> bool:
    """Return True for an error status, or if a rule or a batch may find a failure in the body."""
    if status >= 400:
        return True
    origin = settings.registry.origin(url)
    if not origin.find_hint(url) and not settings.errors_in_success:
        return False
    may_be_batch = any(hint in url for hint in origin.batch_hints)
    return may_be_batch or bool(rules_for(settings, origin, method, url, status))


def rules_for(
    settings: Settings, origin: Origin, method: str | None, url: str, status: int
) -> Sequence[SuccessRule]:
    """Return the rules to test this 2xx body with. Empty if the body need not be read."""
    of_profile = origin.success_error_rules(method, url, status)
    may_be_graphql = _MAY_BE_GRAPHQL(url)
    if not may_be_graphql and not settings.errors_in_success:
        return of_profile
    if not 200 <= status < 300 or status in _WITHOUT_ENVELOPE or method == "HEAD":
        return of_profile
    rules: list[SuccessRule] = [*of_profile]
    if may_be_graphql and not of_profile and _is_graphql(method, url):
        rules.append(GeneralRule.GRAPHQL)
    if settings.checks_successes(url):
        rules.append(GeneralRule.ANY_BODY)
    return rules


def is_marked(profile: Profile | None, operation: str) -> bool:
    """Return True if the profile lists this SDK operation in `success_errors` or `batches`."""
    rules = profile.success_errors + profile.batches if profile else ()
    return any(operation in rule.operations for rule in rules)


def may_hold_error(headers: Mapping[str, str]) -> bool:
    """Return True if lower-case `headers` show no download, and a type that errors come in."""
    content_type = headers.get("content-type", "")[:128]
    return not is_attachment(headers) and re.search(_ENVELOPE_TYPE, content_type) is not None


def is_attachment(headers: Mapping[str, str]) -> bool:
    return headers.get("content-disposition", "").lower().startswith("attachment")


def _is_graphql(method: str | None, url: str) -> bool:
    """Return True if the method, and the host or path, are those of a GraphQL endpoint."""
    if method not in (None, "GET", "POST"):
        return False
    host, _, path = split(url)
    return host.startswith(("graphql.", "gql.")) or re.search(_GRAPHQL_PATH, path) is not None
