"""Parses ISO times, and formats times, durations, counts and shares."""

from __future__ import annotations

from datetime import datetime, timezone


def parse_time(text: str) -> float:
    """Return the Unix time of an ISO time. A time without a zone is taken as UTC."""
    moment = datetime.fromisoformat(text.replace("Z", "+00:00"))  # Python 3.10 rejects the `Z`.
    return (moment if moment.tzinfo else moment.replace(tzinfo=timezone.utc)).timestamp()


def iso(seconds: float) -> str:
    """Format a Unix time as `2026-12-01T03:00:00Z`."""
    return datetime.fromtimestamp(seconds, timezone.utc).strftime("%Y-%m-%dT%H:%M:%SZ")


def readable_time(seconds: float) -> str:
    """Format a Unix time as `2026-12-01 03:00:00`, in UTC."""
    return iso(seconds).replace("T", " ").removesuffix("Z")


def period(first: float, last: float) -> str:
    """Format two Unix times as "from ... to ...", or as "at ..." if they share a second."""
    start, end = readable_time(first), readable_time(last)
    if start == end:
        return f"at {start} UTC"
    return f"from {start} to {end.removeprefix(start[:11])} UTC"


def duration(milliseconds: float | None) -> str:
    """Format a duration as "33 ms" or "1.5 s", and `None` as ""."""
    if milliseconds is None:
        return ""
    return f"{milliseconds:.0f} ms" if milliseconds < 999.5 else f"{milliseconds / 1000:,.1f} s"


def counted(number: int, noun: str) -> str:
    """Format a number with its noun, as in "1 call" or "1,200 calls"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def share(part: int, whole: int) -> str:
    """Format a percentage, without rounding it to 0% or 100%."""
    percent = 100 * part / whole if whole else 0
    if 0 < percent < 1:
        return "<1%"
    return ">99%" if 99 < percent < 100 else f"{percent:.0f}%"
