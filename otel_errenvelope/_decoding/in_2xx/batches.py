"""Counts the items that failed inside the 2xx of a batch, and finds the most common failure."""

from __future__ import annotations

import threading
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from ..._model import BatchCounts, Body
from ..._profiles.locations import Location, values_at
from ..._profiles.schema import Batch
from ..bodies import compression, documents
from ..bodies.json_pieces import JsonPieces

_MAX_KINDS = 32
_MAX_CODE = 256
#: We read no more of one reply than this, once decompressed.
_MAX_TEXT = 64 << 20
# So many bytes are parsed first. If they hold a summary of "no errors", the items are skipped.
_FIRST_LOOK = 256


class ItemFailure(NamedTuple):
    """The way in which an item of a batch failed."""

    status: int | None
    code: str | None
    #: The part of the item that is like the body of an error response.
    document: object


class FailedBatch(NamedTuple):
    """The outcome of a batch in which something failed.

    A count is None where the reply does not give it, such as the size of a quiet S3 `DeleteObjects`
    or of a DynamoDB or BigQuery batch, and both counts for `PutLogEvents`. One HubSpot error may
    stand for several records.
    """

    most_common: ItemFailure
    counts: BatchCounts
    #: Every item failed, and in the same way.
    is_uniform: bool
    other_codes: frozenset[str | None]


class Tally:
    """Counts the successes and kinds of failure in a batch reply, given whole or in pieces."""

    #: The reply's own summary says that nothing failed.
    is_clean = False

    def __init__(self, batch: Batch, *, is_xml: bool = False) -> None:
        self._batch = batch
        self._is_xml = is_xml
        self._summary_shows_failure = False
        self._succeeded = self._failed = self._leading_nulls = 0
        self._kinds: Counter[tuple[int | None, str | None]] = Counter()
        self._examples: dict[tuple[int | None, str | None], object] = {}

    def add(self, document: object) -> None:
        """Count the items in `document`: the whole reply, or one piece from `JsonPieces`."""
        batch = self._batch
        if batch.when is not None and (summary := values_at([batch.when], {}, document)):
            self.is_clean = not any(summary)
            # Beside lists of items, only `true` or a count shows a failure by itself.
            self._summary_shows_failure = any(
                (isinstance(value, int) and value > 0) if batch.items or batch.failures else value
                for value in summary
            )
        if self.is_clean:
            return
        # An item without this key has succeeded. That shortcut serves nearly every item.
        failure_key = batch.item_when.path[0] if batch.item_when and batch.item_when.path else None
        for item in self._entries(batch.items, document):
            if failure_key is not None and type(item) is dict and failure_key not in item:
                self._succeeded += 1
            elif item is None and not self._succeeded and not self._failed:
                self._leading_nulls += 1
            elif item is None or self._has_failed(item):
                self._add_failure(item)
            else:
                self._succeeded += 1
        for item in self._entries(batch.failures, document):
            if item:
                self._add_failure(item)
        self._succeeded += len(self._entries(batch.successes, document))

    def result(self, *, is_whole: bool) -> FailedBatch | None:
        """Return the failures so far, or None. Counts are set only if `is_whole`."""
        batch, failed, succeeded = self._batch, self._failed, self._succeeded
        # A null is an item that was not run, unless it comes before every answer: Meta also nulls
        # a result that a later item has used (`omit_response_on_success`).
        if failed or succeeded:
            succeeded += self._leading_nulls
        elif is_whole:
            failed = self._leading_nulls
        if self.is_clean or not (failed or self._summary_shows_failure):
            return None
        kinds = list(self._kinds)  # Another thread may be adding to them.
        primary = [kind for kind in kinds if kind[1] not in batch.secondary_codes]
        kind = max(primary or kinds, key=self._kinds.__getitem__, default=(None, None))
        lists_successes = bool(batch.items or batch.successes)
        knows_size = lists_successes and (succeeded > 0 or not batch.may_omit_successes)
        counts = BatchCounts(None, None)
        if is_whole and failed:
            counts = BatchCounts(failed, failed + succeeded if knows_size else None)
        most_common = ItemFailure(*kind, self._examples.get(kind))
        other_codes = frozenset(other[1] for other in primary if other != kind)
        return FailedBatch(most_common, counts, self._kinds[kind] == counts.size, other_codes)

    def _entries(self, locations: tuple[Location, ...], document: object) -> list[object]:
        """Return the items of all the lists at `locations`."""
        return [each for _, path in locations for each in _items_at(path, document, self._is_xml)]

    def _has_failed(self, item: object) -> bool:
        """Return True if the item's `item_when` is truthy or, without that, its status is 400+."""
        if self._batch.item_when is not None:
            return bool(_first(self._batch.item_when, item))
        return (self._status_of(item) or 0) >= 400

    def _status_of(self, item: object) -> int | None:
        status = _first(self._batch.item_status, item)
        return status if type(status) is int and 200 <= status <= 999 else None

    def _add_failure(self, item: object) -> None:
        """Count a failed item under its status and code, and keep the first example of each."""
        self._failed += 1
        batch = self._batch
        error = item if batch.item_error is None else _first(batch.item_error, item)
        if isinstance(error, str):  # It may be JSON inside a string.
            data = error.encode("utf-8", "replace")
            error, _ = documents.parse(Body(data), {}, len(data))
        code = _first(batch.item_code, error)
        kind = self._status_of(item), str(code)[:_MAX_CODE] if type(code) in (str, int) else None
        if kind in self._kinds or len(self._kinds) < _MAX_KINDS:
            self._kinds[kind] += 1
            # An item without a status or a code only repeats the application's data: drop it.
            self._examples.setdefault(kind, None if kind == (None, None) else error)


class BatchReader:
    """Tallies a JSON reply of any length as it arrives, in bounded memory."""

    #: No further byte can change the result.
    is_done = False

    def __init__(self, batch: Batch, content_encoding: str) -> None:
        self._tally = Tally(batch)
        self._pieces = JsonPieces()
        self._content_encoding = content_encoding
        self._layers: list[compression.Decompressor] | None = None
        self._length = 0
        self._parsing = threading.Lock()

    def feed(self, chunk: bytes) -> None:
        """Count the items that `chunk` completes. Stop for good at bytes that cannot be read."""
        try:
            with self._parsing:
                for text in self._decompress(chunk):
                    self._count(text)
                    if self.is_done:
                        return
        except (ValueError, RecursionError, compression.Corrupt, compression.Unreadable):
            self.is_done = True

    def result(self) -> FailedBatch | None:
        """Return the failures so far, with counts if the end was seen. Safe during `feed`."""
        if not self.is_done and self._parsing.acquire(blocking=False):
            try:
                self._count(b"", is_last=True)
            except (ValueError, RecursionError):
                self.is_done = True
            finally:
                self._parsing.release()
        return self._tally.result(is_whole=self._pieces.is_whole)

    def _count(self, text: bytes, *, is_last: bool = False) -> None:
        """Parse decompressed `text`, add its items to the tally, and update `is_done`."""
        self._length += len(text)
        for piece in self._pieces.feed(text, is_last=is_last):
            self._tally.add(piece)
            if self._tally.is_clean:
                break
        self.is_done = self._tally.is_clean or self._pieces.is_whole or self._length > _MAX_TEXT

    def _decompress(self, chunk: bytes) -> Iterator[bytes]:
        """Yield `chunk` decompressed, in pieces. The reply's first piece is kept short."""
        if self._layers is None:
            # The client may have decompressed it already.
            is_plain = chunk.startswith((b'{"', b"[{"))
            encodings = [] if is_plain else compression.encodings_in(self._content_encoding)
            self._layers = list(map(compression.Decompressor, encodings))
        for start in range(0, len(chunk), compression.PIECE):
            data = chunk[start : start + compression.PIECE]
            for text in compression.feed_layers(self._layers, data):
                if not self._length:
                    yield text[:_FIRST_LOOK]
                    text = text[_FIRST_LOOK:]
                yield text


def in_document(batch: Batch, document: object, *, is_xml: bool = False) -> FailedBatch | None:
    """Return the failures in a batch reply that is already parsed, or None."""
    tally = Tally(batch, is_xml=is_xml)
    tally.add(document)
    return tally.result(is_whole=True)


def in_body(batch: Batch, headers: dict[str, str], body: Body, limit: int) -> FailedBatch | None:
    """Return the failures in a whole batch reply, or None. XML is read only up to `limit`."""
    if "xml" in headers.get("content-type", "") or body.data.startswith(b"<"):
        return in_document(batch, documents.parse(body, headers, limit)[0], is_xml=True)
    reader = BatchReader(batch, headers.get("content-encoding", ""))
    reader.feed(body.data)
    return reader.result()


def _first(location: Location | None, item: object) -> object:
    """Return the first value at `location` in `item`, or None."""
    return next(iter(values_at([location], {}, item)), None) if location else None


def _items_at(path: tuple[str, ...], document: object, is_xml: bool) -> list[object]:
    """Return every item of the lists at `path`, in which `*` stands for every key.

    A value that is in no list is no item, but XML cannot tell a list of one element from that.
    """
    values, is_listed = [document], is_xml
    for step in (*path, None):
        if list in map(type, values):
            values = [each for v in values for each in (v if isinstance(v, list) else [v])]
            is_listed = True
        if step == "*":
            values = [each for v in values if isinstance(v, dict) for each in v.values()]
            is_listed = True
        elif step is not None:
            values = [v.get(step) for v in values if isinstance(v, dict)]
        if step is not None:
            values = [v for v in values if v is not None]
    return values if is_listed and (path or isinstance(document, list)) else []
