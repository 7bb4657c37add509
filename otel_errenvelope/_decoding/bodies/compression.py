"""Undoes `Content-Encoding` in pieces of bounded size, for whole bodies and for streams."""

from __future__ import annotations

import sys
import zlib
from collections.abc import Callable, Iterator
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import Protocol

from ..._model import Body

#: The size of the pieces that a stream is decompressed in.
PIECE = 65536
_MAX_LAYERS = 3
#: A whole body has no more gzip members or zstd frames than this. A stream may have one per event.
_MAX_MEMBERS = 64
# RFC 9659 limits the window of zstd in HTTP to 8 MB. The libraries would allow 128 MB.
_ZSTD_WINDOW_LOG = 23
# Four bytes of zstd can stand for 128 kB, so this many stand for about 1 MB at most.
_ZSTD_STEP = 32


class Unreadable(Exception):
    """There are too many layers, or no library for one of them."""


class Corrupt(Exception):
    """The bytes are not valid in their encoding. Wraps each library's own error type."""


class Decompressor:
    """Undoes one layer of `Content-Encoding`.

    Give `max_output`, the most bytes wanted, for a body that is fed in one call. Without it the
    input is a stream, which may be split anywhere and has no known end.
    """

    def __init__(self, encoding: str, max_output: int | None = None) -> None:
        self._pieces, self._error = _CODECS[encoding](max_output)

    def feed(self, data: bytes) -> Iterator[bytes]:
        """Yield the output for `data` lazily, piece by piece. Raise Corrupt at invalid bytes."""
        try:
            yield from self._pieces(data)
        except self._error as error:
            raise Corrupt from error


def feed_layers(
    layers: list[Decompressor], data: bytes, on_piece: Callable[[bytes], None] = lambda piece: None
) -> Iterator[bytes]:
    """Pass `data` through each of `layers` in turn, and yield the output of the last.

    `on_piece` is called with the output of every layer, and may raise to stop the work.
    """
    if not layers:
        yield data
        return
    for piece in layers[0].feed(data):
        on_piece(piece)
        yield from feed_layers(layers[1:], piece, on_piece)


def encodings_in(content_encoding: str) -> list[str]:
    """Return the header's known encodings, in the order to undo them. Raise if too many."""
    names = [name.strip() for name in content_encoding.lower().split(",")]
    known = [name for name in reversed(names) if name in _CODECS]
    if len(known) > _MAX_LAYERS:
        raise Unreadable
    return known


def decompress(data: bytes, content_encoding: str, limit: int) -> Body:
    """Decompress a whole body, and mark it `too_large` if the output exceeds `limit` bytes.

    On failure, return `data` unchanged with the problem: the client may have decoded it already.
    """
    plain = data
    try:
        for encoding in encodings_in(content_encoding):
            packed, plain = plain, b""
            for piece in Decompressor(encoding, max_output=limit + 1).feed(packed):
                plain += piece
                if len(plain) > limit:
                    return Body(problem="too_large")
    except Unreadable:
        return Body(data, "unreadable")
    except Corrupt:
        return Body(data, "malformed")
    return Body(plain)


_Pieces = Callable[[bytes], Iterator[bytes]]
#: A function that yields decompressed pieces, and the exception that it raises at corrupt bytes.
_Codec = tuple[_Pieces, type[Exception]]


class _Member(Protocol):
    """What the decompressors of one gzip member and of one zstd frame have in common."""

    @property
    def eof(self) -> bool: ...

    @property
    def unused_data(self) -> bytes: ...

    def decompress(self, data: bytes, max_length: int, /) -> bytes: ...


def _across_members(
    start: Callable[[], _Member], max_output: int | None, count: int = _MAX_MEMBERS
) -> _Pieces:
    """Make a function that decompresses consecutive gzip members or zstd frames.

    `start` makes the decompressor for each one; some servers send one per event. Of a whole body,
    at most `count` are read.
    """
    member = start()

    def pieces(data: bytes) -> Iterator[bytes]:
        nonlocal member
        magic, members_left = data[:2], count
        room, is_full = max_output or PIECE, False
        while room and (data or is_full):
            piece = member.decompress(data, room)
            yield piece
            is_full = len(piece) == room
            if max_output:
                room -= len(piece)
            if member.eof:
                data, member, is_full = member.unused_data, start(), False
                members_left -= 1
                # Padding after a whole body does not spoil what came before it.
                if max_output and not (members_left and data.startswith(magic)):
                    return
            else:  # zlib hands back the input that it had no room for, and zstd keeps it
                data = getattr(member, "unconsumed_tail", b"")

    return pieces


def _gzip(max_output: int | None) -> _Codec:
    return _across_members(lambda: zlib.decompressobj(zlib.MAX_WBITS | 16), max_output), zlib.error


def _deflate(max_output: int | None) -> _Codec:
    """Return the codec for deflate, with or without a zlib header."""
    chosen: _Pieces | None = None

    def pieces(data: bytes) -> Iterator[bytes]:
        nonlocal chosen
        if data and chosen is None:
            # Some servers leave off the zlib header, whose first byte names method 8.
            bits = zlib.MAX_WBITS if data[0] & 0x0F == 8 else -zlib.MAX_WBITS
            chosen = _across_members(lambda: zlib.decompressobj(bits), max_output, count=1)
        return chosen(data) if chosen else iter(())

    return pieces, zlib.error


def _brotli(max_output: int | None) -> _Codec:
    """Return the codec for brotli, or raise Unreadable if no library can limit its output."""
    for library in _libraries("brotli", "brotlicffi"):
        decompressor = library.Decompressor()
        # Before 1.2, brotli cannot limit its output.
        if hasattr(decompressor, "can_accept_more_data"):
            break
    else:
        raise Unreadable

    def pieces(data: bytes) -> Iterator[bytes]:
        if max_output:
            data = _with_small_window(data, max_output)
        while piece := decompressor.process(data, output_buffer_limit=max_output or PIECE):
            yield piece
            if max_output or decompressor.is_finished():
                break
            data = b""

    return pieces, library.error


def _with_small_window(data: bytes, max_output: int) -> bytes:
    """Rewrite the header of brotli `data` to declare a window just larger than `max_output`.

    Brotli fills its whole window, up to 16 MB, before it yields a byte, and any window larger than
    the output gives the same output. RFC 7932, section 9.1: a first bit of 1, then three bits n >
    0, mean 2 ** (17 + n) bytes.
    """
    declared = data[0] >> 1 & 7 if data and data[0] & 1 else 0
    enough = max(1, (max_output + 16).bit_length() - 17)
    return bytes([data[0] & 0xF1 | enough << 1]) + data[1:] if declared > enough else data


def _zstd(max_output: int | None) -> _Codec:
    """Return the codec for zstd, or raise Unreadable if no library is installed."""
    library = next(_libraries("compression.zstd", "backports.zstd", "zstandard"), None)
    if library is None:
        raise Unreadable
    if library.__name__ == "zstandard":
        return _zstandard(library, max_output), library.ZstdError
    # A whole body fills no more of its window than `max_output`, so it may declare a larger one.
    options = (
        {} if max_output else {library.DecompressionParameter.window_log_max: _ZSTD_WINDOW_LOG}
    )
    return _across_members(
        lambda: library.ZstdDecompressor(options=options), max_output
    ), library.ZstdError


def _zstandard(library: ModuleType, max_output: int | None) -> _Pieces:
    """Make a function that decompresses with the `zstandard` package, in bounded pieces.

    That package can limit its output only when it has all the input, so a stream is fed to it a few
    bytes at a time.
    """

    def at_once(data: bytes) -> Iterator[bytes]:
        with library.ZstdDecompressor().stream_reader(data, read_across_frames=True) as reader:
            yield reader.read(max_output)

    if max_output:
        return at_once
    context = library.ZstdDecompressor(max_window_size=2**_ZSTD_WINDOW_LOG)
    frame = context.decompressobj()

    def in_steps(data: bytes) -> Iterator[bytes]:
        nonlocal frame
        for start in range(0, len(data), _ZSTD_STEP):
            step = data[start : start + _ZSTD_STEP]
            while step:
                yield frame.decompress(step)
                step = frame.unused_data if frame.eof else b""
                if frame.eof:
                    frame = context.decompressobj()

    return in_steps


def _libraries(*names: str) -> Iterator[ModuleType]:
    """Yield those of the named modules that are installed, the already imported ones first.

    An HTTP client asks only for encodings that it can decode, so it has nearly always imported one.
    Preferring that one avoids an import during the call.
    """
    for name in sorted(names, key=lambda name: sys.modules.get(name) is None):
        if module := _optional_module(name):
            yield module


@cache
def _optional_module(name: str) -> ModuleType | None:
    """Import a module, or return None. Cached, as each failed import searches the whole path."""
    try:
        return import_module(name)
    except ImportError:
        return None


_CODECS = {"gzip": _gzip, "x-gzip": _gzip, "deflate": _deflate, "br": _brotli, "zstd": _zstd}
