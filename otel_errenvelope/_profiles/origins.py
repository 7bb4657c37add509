"""Holds what the profiles say about one host and port. `Registry` caches it, as every call asks."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

from .. import _url
from .patterns import HostPattern, RouteTarget, any_glob, longest_literal, matches_any

if TYPE_CHECKING:
    from .schema import Batch, Profile, SuccessError

#: The URL of a GraphQL endpoint matches this.
GRAPHQL_HINT = "raphql|gql|raphQL"


class _Candidate(NamedTuple):
    """A profile whose `pattern` matches an origin, with its rules that apply to that host."""

    pattern: HostPattern
    profile: Profile
    success_errors: list[SuccessError]
    batches: list[Batch]


class Origin:
    """A host and port, with the profiles whose patterns match them, in order of precedence.

    When no pattern matches a URL, `recognise(host, url, response_headers)` chooses the profile.
    """

    def __init__(
        self,
        host: str,
        port: int | None,
        recognise: Callable[[str, str, Mapping[str, str]], Profile | None],
    ) -> None:
        self.host = host
        self.address = f"{host}:{port}"
        #: Whether a profile says that some 2xx from here may be a failure.
        self.has_success_errors = False
        #: The URL of a batch contains one of these strings.
        self.batch_hints: tuple[str, ...] = ()
        #: A pattern covers every path of this host, so `recognise` is never called.
        self.is_claimed = False
        self._recognise = recognise
        self._candidates: list[_Candidate] = []

    def add(self, pattern: HostPattern, profile: Profile, *, is_gateway: bool) -> None:
        """Append a candidate profile, unless its `except_hosts` exclude this host.

        A gateway stands for all of its vendor's hosts, so no host condition applies to it.
        """
        # Built-in `except_hosts` narrow only built-in patterns, not those that the user adds.
        is_inherited = profile.built_in is not None and pattern in profile.built_in.hosts
        except_hosts = (profile if is_inherited else profile.layers[0]).except_hosts
        if not is_gateway and any_glob(except_hosts, self.host):
            return

        def applies_here(hosts: tuple[str, ...]) -> bool:
            return is_gateway or not hosts or any_glob(hosts, self.host)

        rules = [rule for rule in profile.success_errors if applies_here(rule.hosts)]
        batches = [batch for batch in profile.batches if applies_here(batch.hosts)]
        self._candidates.append(_Candidate(pattern, profile, rules, batches))
        self.has_success_errors |= bool(rules)
        self.batch_hints += hints_of(batches)
        self.is_claimed |= not pattern.prefix

    @cached_property
    def find_hint(self) -> Callable[[str], object]:
        """A function that searches a URL, and returns None if no 2xx from it can hold a failure.

        It spares nearly every call the cost of parsing its URL.
        """
        hints = [GRAPHQL_HINT, *map(re.escape, sorted(self.batch_hints))]
        return re.compile("" if self.has_success_errors else "|".join(hints)).search

    def profile(self, url: str, headers: Mapping[str, str] | None = None) -> Profile | None:
        """Return the profile for `url`. `headers` are the response's, with lower-case names."""
        for pattern, profile, *_ in self._candidates:
            if not pattern.prefix or pattern.covers(_url.split(url).path):
                return profile
        return self._recognise(self.host, url, headers or {})

    def success_error_rules(
        self, method: str | None, url: str, status: int
    ) -> Sequence[SuccessError]:
        """Return the profile's `success_errors` that match this request, if `status` is a 2xx."""
        if self.has_success_errors and 200 <= status < 300:
            target = RouteTarget(method, url)
            for pattern, _, rules, _ in self._candidates:
                if pattern.covers(target.path):
                    return [rule for rule in rules if matches_any(rule.routes, target)]
        return ()

    def batch(self, target: RouteTarget, status: int, profile: Profile) -> Batch | None:
        """Return the first of `profile`'s batches that matches this request and status."""
        listed = (each.batches for each in self._candidates if each.profile is profile)
        for batch in next(listed, profile.batches):
            if status in (batch.statuses or [status]) and matches_any(batch.routes, target):
                return batch
        return None


def hints_of(batches: Iterable[Batch]) -> tuple[str, ...]:
    """Return, for each route of `batches`, a piece of text that every matching URL contains."""
    return tuple({longest_literal(route.path) for batch in batches for route in batch.routes})
