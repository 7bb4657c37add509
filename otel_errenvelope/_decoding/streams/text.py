"""Splits the two line-based framings into events: server-sent events, and JSON lines."""

from __future__ import annotations

from . import events, kinds
from .answers import AnswerProgress
from .events import ErrorEvent

_BOM = b"\xef\xbb\xbf"
_BLANK_LINE = (b"\n\n", b"\r\n\r\n")
# RFC 7464 puts a record separator before each JSON text.
_BEFORE_JSON = _BOM + b"\x1e \t"
_MAX_EVENT_NAME = 128
_SLICE = 65536


class _LineReader:
    """Hands whole lines to `_take_line`, each cut to `limit`, however the bytes are split."""

    #: What ends an event, once every line ending is a line feed.
    _terminator: bytes
    _kinds: tuple[kinds.EventKind, ...]

    def __init__(self, limit: int) -> None:
        self.answer = AnswerProgress(self._kinds)
        self._limit = limit
        self._line = bytearray()
        self._after_carriage_return = False

    def _take_line(self, line: bytes) -> ErrorEvent | None:
        """Handle one line, without its ending, and return the error event that it completes."""
        raise NotImplementedError

    def _read(self, chunk: bytes) -> ErrorEvent | None:
        """Split `chunk` into lines for `_take_line`, and return the first error."""
        # In slices, since an application may read a whole stream in one call.
        size = min(_SLICE, self._limit)  # So an oversized event is never skipped as healthy.
        for start in range(0, len(chunk), size):
            if error := self._read_slice(chunk[start : start + size]):
                return error
        return None

    def _read_slice(self, data: bytes) -> ErrorEvent | None:
        """Pass each complete line to `_take_line`, keep the rest, and return the first error."""
        completes_crlf = self._after_carriage_return and data.startswith(b"\n")
        self._after_carriage_return = data.endswith(b"\r")
        if completes_crlf:
            data = data[1:]
        if data.find(b"\r") >= 0:
            data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        first, last = data.find(self._terminator), data.rfind(self._terminator)
        if first < last and not self.answer.is_notable(data):
            data = data[:first] + data[last:]  # the whole events between these are healthy
        *lines, rest = data.split(b"\n")
        for line in lines:
            if self._line:
                line = bytes(self._line) + line
                self._line.clear()
            if error := self._take_line(line[: self._limit]):
                return error
        self._line += rest[: self._limit - len(self._line)]
        return None

    def _take_last_line(self) -> ErrorEvent | None:
        """Pass the buffered line, which had no line ending, to `_take_line`."""
        line, self._line = bytes(self._line), bytearray()
        return self._take_line(line)


class JsonLinesReader(_LineReader):
    """A `StreamReader` for one JSON text on each line."""

    _terminator = b"\n"
    _kinds = kinds.IN_JSON_LINES

    def feed(self, chunk: bytes) -> ErrorEvent | None:
        is_whole = not self._line and chunk.endswith(b"\n")
        if is_whole and len(chunk) < self._limit and not self.answer.is_notable(chunk):
            return None
        return self._read(chunk)

    def close(self) -> ErrorEvent | None:
        return self._take_last_line()

    def _take_line(self, line: bytes) -> ErrorEvent | None:
        data, is_cut = line.lstrip(_BEFORE_JSON), len(line) == self._limit
        error = events.error_in_line(data, is_cut=is_cut)
        return error or self.answer.take(b"", data, is_cut=is_cut)


class ServerSentEventReader(_LineReader):
    """A `StreamReader` for server-sent events.

    https://html.spec.whatwg.org/multipage/server-sent-events.html#event-stream-interpretation
    """

    _terminator = b"\n\n"
    _kinds = kinds.IN_SERVER_SENT_EVENTS

    def __init__(self, limit: int) -> None:
        super().__init__(limit)
        self._name = b""
        self._data = bytearray()
        self._is_cut = False
        self._is_bare_json = False
        self._is_between_events = True

    def feed(self, chunk: bytes) -> ErrorEvent | None:
        # Nearly every chunk of a model's answer is one or more whole, healthy events.
        is_whole = self._is_between_events and chunk.endswith(_BLANK_LINE)
        if is_whole and len(chunk) < self._limit and not self.answer.is_notable(chunk):
            return None
        error = self._read(chunk)
        self._is_between_events = not (self._line or self._name or self._data)
        return error

    def close(self) -> ErrorEvent | None:
        return self._take_last_line() or self._end_event()

    def _take_line(self, line: bytes) -> ErrorEvent | None:
        if not line:
            return self._end_event()
        field, _, value = line.removeprefix(_BOM).partition(b":")
        if field == b"data":
            self._add_data(value.removeprefix(b" "), line)
        elif field == b"event":
            self._name = value.strip()[:_MAX_EVENT_NAME]
        elif field == b"error" and value.strip():  # llama.cpp's own field, in place of `data`
            self._name = field
            self._add_data(value, line)
        elif self._is_bare_json or (field.startswith(b"{") and not self._data):
            # Gemini breaks out of the framing, and writes its error as indented JSON.
            self._is_bare_json = True
            self._add_data(line.removeprefix(_BOM), line)
            if line.endswith(b"}") and not line[:1].isspace():
                return self._end_event()  # no blank line follows, and its SDK reads no further
        return None

    def _add_data(self, value: bytes, line: bytes) -> None:
        """Append `value` to the event's data, and note if the event or `line` exceeds the limit."""
        if not self._is_cut:
            self._data += b"\n" + value
            self._is_cut = len(line) == self._limit or len(self._data) > self._limit

    def _end_event(self) -> ErrorEvent | None:
        """Clear the buffered event, and return its error if it is one."""
        name, data, is_cut = self._name, bytes(self._data[1 : self._limit]), self._is_cut
        self._name, self._is_cut, self._is_bare_json = b"", False, False
        self._data.clear()
        error = events.error_in_event(name, data, is_cut=is_cut)
        return error or self.answer.take(name, data, is_cut=is_cut)
