"""Keeps each host's recent rate-limit readings, and picks the ones that the gauges show.

A gauge shows the tightest recent reading, so that a dip between two exports is not missed.
Outdated readings are left out here, and impossible ones by `_decoding.rate_limits`. Like
`traffic.py`, this takes no lock.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from .._decoding import rate_limits
from .._decoding.rate_limits import RateLimitReading, Reader
from .._profiles.schema import Profile

#: How long a reading is recent, in seconds. It is the SDK's default interval between exports.
RECENT = 60.0
#: The last reading of a limit is shown until the limit resets, but for no longer than this.
MAX_AGE = 3600.0
MAX_LIMITS_PER_HOST = 16
_MAX_SETS_OF_HEADERS = 32
_MAX_DIPS = 16


class HostLimits:
    """The rate limits of one host of one vendor."""

    def __init__(self, key: tuple[str, str | None]) -> None:
        #: The metric labels of the host and its vendor.
        self.key = key
        self.limits: dict[str, _Limit] = {}
        #: The functions that read the limits, for each set of header names that the host has sent.
        self.readers: dict[tuple[str, ...], list[Reader]] = {}

    def read(self, headers: dict[str, str], profile: Profile | None, when: float) -> None:
        """Keep the readings in the `headers` of a response that came at the time `when`."""
        names = tuple(headers)
        readers = self.readers.get(names)
        if readers is None:
            if len(self.readers) >= _MAX_SETS_OF_HEADERS:
                self.readers.clear()
            readers = self.readers[names] = rate_limits.readers_for(names, profile)
        for read in readers:
            for reading in read(headers):
                sample = _Sample(reading, headers.get("date"), when)
                if (limit := self.limits.get(reading.name)) is not None:
                    limit.add(sample)
                elif len(self.limits) < MAX_LIMITS_PER_HOST:
                    self.limits[reading.name] = _Limit(sample)

    def current(self, now: float) -> Iterator[RateLimitReading]:
        """Yield the reading to show for each limit that has one."""
        for limit in self.limits.copy().values():
            if (reading := limit.current(now)) is not None:
                yield reading


class _Sample(NamedTuple):
    """A reading, with its response's `Date` header and the time at which that came."""

    reading: RateLimitReading
    date: str | None
    time: float

    def seconds_to_reset(self) -> float | None:
        """Return the seconds from `time` until the limit resets, or None if that is not stated."""
        reset = self.reading.reset
        return None if reset is None else rate_limits.seconds_to_reset(reset, self.date, self.time)

    def is_as_tight_as(self, other: _Sample) -> bool:
        """Return True if no greater share of the limit is left in this sample than in `other`.

        Shares are compared where sizes are known, as limits of one name differ by model or route.
        """
        ours, theirs = self.reading, other.reading
        if ours.limit and theirs.limit:
            return ours.remaining * theirs.limit <= theirs.remaining * ours.limit
        return ours.remaining <= theirs.remaining

    def outranks_later_ones(self, now: float) -> bool:
        """Return True if the sample is recent and its limit has not reset since."""
        age = now - self.time
        return age < RECENT and ((reset := self.seconds_to_reset()) is None or age < reset)

    def is_worth_showing(self, now: float) -> bool:
        """Return False if it was outdated on arrival, or is past both `RECENT` and its reset."""
        reset = self.seconds_to_reset() or 0
        return reset >= 0 and now - self.time < min(max(reset, RECENT), MAX_AGE)


class _Limit:
    """The dips of one limit, oldest first. A dip is a sample that is tighter than all after it."""

    def __init__(self, sample: _Sample) -> None:
        self._dips = [sample]

    def add(self, sample: _Sample) -> None:
        """Append `sample`, and drop the dips that are no tighter or for which there is no room."""
        dips = self._dips.copy()  # Another thread may be reading the list.
        while dips and sample.is_as_tight_as(dips[-1]):
            dips.pop()
        if len(dips) >= _MAX_DIPS:
            dips = [each for each in dips if sample.time - each.time < RECENT]
        if len(dips) >= _MAX_DIPS:
            # Drop the reading that came soonest after a tighter one, which hides it for longest.
            latest_first = range(len(dips) - 1, 0, -1)
            del dips[min(latest_first, key=lambda at: dips[at].time - dips[at - 1].time)]
        self._dips = [*dips, sample]

    def current(self, now: float) -> RateLimitReading | None:
        """Return the tightest recent reading, or else the last one, unless that is outdated."""
        dips = self._dips
        sample = next((each for each in dips if each.outranks_later_ones(now)), dips[-1])
        return sample.reading if sample.is_worth_showing(now) else None
