"""Decompresses a stream for its reader, with a cap on the work so that a zip bomb costs little."""

from __future__ import annotations

from collections.abc import Iterator

from ..bodies.compression import PIECE, Corrupt, Decompressor, Unreadable, encodings_in, feed_layers
from .events import ErrorEvent
from .reader import StreamReader

# Work is counted in bytes of output. A stream starts with an allowance, and earns more with each
# compressed byte, far more than real events use. A bomb runs out, and we stop reading.
_ALLOWANCE = 64 * 2**20
_EARNED_PER_BYTE = 256
_COST_OF_PIECE = 256
_COST_OF_LINE = 64
_COST_OF_PARSED_LINE = 1024


def wrap(reader: StreamReader, content_encoding: str) -> StreamReader:
    """Return a reader that undoes `content_encoding` and feeds the output to `reader`."""
    try:
        layers = [Decompressor(encoding) for encoding in encodings_in(content_encoding)]
    except Unreadable:
        return _DecompressingReader(reader, [])
    return _DecompressingReader(reader, layers) if layers else reader


class _OutOfAllowance(Exception):
    pass


class _DecompressingReader:
    """Feeds decompressed bytes to another `StreamReader`.

    At corrupt bytes it silently stops reading, since the client reports those itself.
    """

    def __init__(self, reader: StreamReader, layers: list[Decompressor]) -> None:
        self._reader = reader
        self.answer = reader.answer
        self._allowance = _ALLOWANCE
        #: Empty once we have stopped reading.
        self._layers = layers

    def feed(self, chunk: bytes) -> ErrorEvent | None:
        self._allowance = min(self._allowance, _ALLOWANCE) + _EARNED_PER_BYTE * len(chunk)
        for piece in self._plain_pieces(chunk):
            if error := self._reader.feed(piece):
                return error
        return None

    def close(self) -> ErrorEvent | None:
        return self._reader.close() if self._layers else None

    def _plain_pieces(self, chunk: bytes) -> Iterator[bytes]:
        """Yield `chunk` decompressed. Stop for good at corrupt bytes or when out of allowance."""
        try:
            if self._layers:
                # In slices, since decompressors copy the input that they have not used yet.
                for start in range(0, len(chunk), PIECE):
                    yield from feed_layers(self._layers, chunk[start : start + PIECE], self._spend)
        except (Corrupt, _OutOfAllowance):
            self._layers = []
            self.answer.is_unfinished = False  # Its ending may be in the part that we skip.

    def _spend(self, piece: bytes) -> None:
        """Charge the work of reading `piece` to the allowance, and raise if that is used up."""
        lines = piece.count(b"\n") or piece.count(b"\r")
        line_cost = _COST_OF_PARSED_LINE if self.answer.is_notable(piece) else _COST_OF_LINE
        self._allowance -= _COST_OF_PIECE + len(piece) + lines * line_cost
        if self._allowance < 0:
            raise _OutOfAllowance
