"""Reads AWS's binary event streams: https://smithy.io/2.0/aws/amazon-eventstream.html"""

from __future__ import annotations

import struct
import zlib

from . import kinds
from .answers import AnswerProgress
from .events import ErrorEvent, parse_payload

#: A message's total length, the length of its headers, and a checksum of those two.
_PRELUDE = struct.Struct(">III")
_CHECKSUM_SIZE = 4
#: The size of a header's value, by its type. Bytes (6) and strings (7) state their own.
_VALUE_SIZES = {0: 0, 1: 0, 2: 1, 3: 2, 4: 4, 5: 8, 8: 8, 9: 16}


class EventStreamReader:
    """A `StreamReader` for AWS's binary framing. It keeps the first `limit` bytes of a message."""

    def __init__(self, limit: int) -> None:
        self.answer = AnswerProgress(kinds.IN_AWS_EVENTS)
        self._limit = limit
        self._message = bytearray()
        #: How much of the present message is still to come; 0 until its prelude is whole.
        self._remaining = 0
        self._is_corrupt = False

    def feed(self, chunk: bytes) -> ErrorEvent | None:
        position = 0
        while position < len(chunk) and not self._is_corrupt:
            if not self._message:
                position = _after_plain_messages(chunk, position, self.answer)
                if position == len(chunk):
                    break
            wanted = self._remaining or _PRELUDE.size - len(self._message)
            taken = min(wanted, len(chunk) - position)
            kept = min(taken, self._limit - len(self._message))
            self._message += chunk[position : position + kept]
            position += taken
            if self._remaining:
                self._remaining -= taken
                if not self._remaining and (error := self._end_message()):
                    return error
            elif taken == wanted:
                total, _ = _lengths(self._message, 0)
                self._remaining = total - _PRELUDE.size
                # Nothing marks the start of a message, so the next one cannot be found.
                self._is_corrupt = not total
        return None

    def close(self) -> ErrorEvent | None:
        """Mark the answer unfinished if the stream ended inside a message. Always return None."""
        if self._is_corrupt:
            self.answer.is_unfinished = False  # Its end may be in what we could not read.
        elif self._remaining:
            # A message states its length, and botocore drops one that is cut short silently:
            # https://github.com/boto/botocore/blob/develop/botocore/eventstream.py
            self.answer.is_unfinished = True
        return None

    def _end_message(self) -> ErrorEvent | None:
        """Parse and clear the buffered message, and return its error if it is one."""
        message, self._message = bytes(self._message), bytearray()
        total, headers_end = _lengths(message, 0)
        headers = _string_headers(message[_PRELUDE.size : headers_end])
        kind, event_type = headers.get(":message-type"), headers.get(":event-type", "")
        if kind == "error":
            return ErrorEvent(
                {"message": headers.get(":error-message")}, headers.get(":error-code")
            )
        if kind == "exception" or event_type.endswith("Exception"):
            payload_end = total - _CHECKSUM_SIZE
            payload = message[headers_end:payload_end]
            document = parse_payload(payload, is_cut=len(message) < payload_end)
            return ErrorEvent(document, headers.get(":exception-type") or event_type or None)
        return self.answer.take(event_type.encode(), b"", is_cut=False)


def _lengths(data: bytes | bytearray, start: int) -> tuple[int, int]:
    """Return the length of the message at `start` and where its headers end; zeros if corrupt."""
    total, headers, checksum = _PRELUDE.unpack_from(data, start)
    headers_end = _PRELUDE.size + headers
    if total < headers_end + _CHECKSUM_SIZE or zlib.crc32(data[start : start + 8]) != checksum:
        return 0, 0
    return total, headers_end


def _after_plain_messages(chunk: bytes, position: int, answer: AnswerProgress) -> int:
    """Return the position after the whole messages that cannot be an error, start or ending."""
    while position + _PRELUDE.size <= len(chunk):
        total, headers_end = _lengths(chunk, position)
        end = position + headers_end
        if (
            not 0 < total <= len(chunk) - position
            or chunk.find(b"xception", position, end) >= 0
            or answer.is_notable(chunk[position:end])
        ):
            break
        position += total
    return position


def _string_headers(data: bytes) -> dict[str, str]:
    """Parse a message's header block, and return the headers that hold strings or bytes."""
    headers: dict[str, str] = {}
    position = 0
    while position < len(data):
        name_end = position + 1 + data[position]
        if name_end >= len(data):
            break
        name, value_type = data[position + 1 : name_end], data[name_end]
        if value_type in _VALUE_SIZES:
            position = name_end + 1 + _VALUE_SIZES[value_type]
            continue
        start = name_end + 3
        position = start + int.from_bytes(data[name_end + 1 : start], "big")
        headers[name.decode("latin-1")] = data[start:position].decode("utf-8", "replace")
    return headers
