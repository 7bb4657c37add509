"""The results of the database's queries, and their form in JSON."""

from __future__ import annotations

from typing import NamedTuple

from .formatting import iso


class CallTotals(NamedTuple):
    """The sums over some calls: all of them, a vendor's, or a group's."""

    calls: int
    failed: int
    operations: int
    failed_operations: int
    abandoned: int
    partly_failed: int
    #: Errors that are a normal outcome. They are not counted in `failed`.
    expected: int
    failed_items: int
    items: int
    resends: int
    #: The resends that an SDK made within one span, as botocore does. They are not in `calls`.
    resends_without_span: int
    #: Operations that succeeded on a resend.
    recovered: int
    #: Operations that had a resend, whatever came of it.
    retried: int
    #: The start of the first and the last call, and of the first and the last failed call.
    #: Each is 0 if there is no such call.
    first: float
    last: float
    first_failure: float
    last_failure: float

    def counts(self) -> dict[str, int]:
        """Return the counts that every level of the JSON has."""
        return {
            "operations": self.operations,
            "failed_operations": self.failed_operations,
            "abandoned": self.abandoned,
            "calls": self.calls,
            "failed": self.failed,
        }

    def counts_without(self, parts: list[CallTotals]) -> dict[str, int]:
        """Return `counts()` of the calls that are in none of `parts`."""
        return {
            name: count - sum(part.counts()[name] for part in parts)
            for name, count in self.counts().items()
        }


class FailureKind(NamedTuple):
    """Calls that failed in the same way."""

    status: int | None
    code: str | None
    cause: str | None
    category: str | None
    fault: str
    is_stream: bool
    is_partial: bool
    #: These three are `None` unless the query had `by_request`.
    method: str | None
    host: str | None
    path: str | None
    calls: int
    #: How many of the calls were the last attempt of their operation.
    failed_operations: int
    first: float
    last: float

    @property
    def outcome(self) -> str:
        """The HTTP status, with a note if the status alone would mislead."""
        if self.is_stream:
            return f"{self.status} (stream failed)" if self.status else "stream failed"
        if self.is_partial:
            return f"{self.status} (failed in part)"
        if self.status:
            return str(self.status)
        # A stock span has no status if its client raised, even if a hook raised for a response.
        return "no response" if self.cause or not self.category else "not recorded"

    @property
    def label(self) -> str:
        """The outcome, the code and the cause, such as `503 server_is_overloaded`."""
        return " ".join(filter(None, [self.outcome, self.code, self.cause and f"({self.cause})"]))

    def as_data(self) -> dict[str, object]:
        return {
            "status": self.status,
            "code": self.code,
            "cause": self.cause,
            "category": self.category,
            "fault": self.fault,
            "in_stream": bool(self.is_stream),
            "partial": bool(self.is_partial),
            "count": self.calls,
            "failed_operations": self.failed_operations,
            "first": iso(self.first),
            "last": iso(self.last),
        }


class TimelineStep(NamedTuple):
    """The counts of one vendor's calls that began within one step of the timeline."""

    calls: int = 0
    failed: int = 0
    operations: int = 0
    failed_operations: int = 0
    abandoned: int = 0


class KeyGroup(NamedTuple):
    """A vendor's calls that have the same value for `--by`."""

    #: It is `None` for the calls that have no value.
    key: str | None
    totals: CallTotals
    p95_ms: float | None
    #: The most frequent kinds of failure.
    errors: list[FailureKind]

    def as_data(self) -> dict[str, object]:
        errors = [kind.as_data() for kind in self.errors]
        return {"key": self.key, **self.totals.counts(), "p95_ms": self.p95_ms, "errors": errors}


class Breakdown(NamedTuple):
    """A vendor's calls, grouped for `--by`."""

    #: The worst groups, worst first.
    groups: list[KeyGroup]
    #: The number of all groups, including those that are not listed.
    group_count: int
    vendor_totals: CallTotals

    def rest(self, shown: int) -> dict[str, int]:
        """Count the groups after the first `shown`, and their calls."""
        parts = [group.totals for group in self.groups[:shown]]
        return {"groups": self.group_count - len(parts), **self.vendor_totals.counts_without(parts)}

    def as_data(self) -> dict[str, object]:
        groups = [group.as_data() for group in self.groups]
        return {"groups": groups, "other_groups": self.rest(len(groups))}
