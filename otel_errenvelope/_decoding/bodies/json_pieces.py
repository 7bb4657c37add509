"""Takes a JSON text apart as it arrives, so that a long list never has to be kept whole."""

from __future__ import annotations

import codecs
import json
import re
from collections.abc import Iterator

from . import documents

#: The most text that is buffered for one value. A longer one raises ValueError.
MAX_VALUE = 1 << 20
_SEPARATORS = re.compile(r"[\s,:]*")
_UP_TO_LAST_OBJECT = r"(?s).*\}(?=,\s*\{)"
# The most text that is parsed at once. It bounds the memory, and the time that a long number takes.
_MAX_RUN = 32 << 10
_PLAIN_JSON = json.JSONDecoder(strict=False)
_NO_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}'))


class JsonPieces:
    """Parses JSON incrementally into small documents that have the shape of the whole.

    Each has one member of the outer object, or some items of a list. So `{"a": 1, "b": [2, 3]}` may
    give `{"a": 1}`, `{"b": [2]}` and `{"b": [3]}`.
    """

    #: The outer object or list has been closed.
    is_whole = False

    def __init__(self) -> None:
        self._decoder = codecs.getincrementaldecoder("utf-8-sig")("replace")
        self._text, self._position = "", 0
        #: The key of the member that is being read.
        self._key: str | None = None
        #: Whether we are inside the outer object, and inside a list.
        self._in_object = self._in_list = False
        #: A value that did not parse is tried again only once the text has grown to this length.
        self._wanted = 0

    def feed(self, data: bytes, *, is_last: bool = False) -> Iterator[object]:
        """Add `data`, and yield the pieces that it completes.

        Raise ValueError if the text is no object or list, is too deep, or has too long a value.
        """
        self._text = self._text[self._position :] + self._decoder.decode(data)
        self._position = 0
        if len(self._text) < self._wanted and not is_last:
            return
        documents.check_nesting(_structure_only(self._text))
        tries_runs = True
        while not self.is_whole and (character := self._next_character()):
            if self._take_bracket(character):
                self._position += 1
                continue
            if self._in_list and tries_runs:
                if items := self._take_run():
                    yield {self._key: items} if self._in_object else items
                    continue
                tries_runs = False
            try:
                value, end = documents.JSON.raw_decode(self._text, self._position)
            except ValueError:
                break
            if end == len(self._text) or self._text[end] in ".eE":
                break  # It may be a number, with more digits to come.
            self._position = end
            if self._in_object and self._key is None:
                self._key = str(value)
            elif self._in_list:
                yield {self._key: [value]} if self._in_object else [value]
            else:
                yield {self._key: value}
                self._key = None
        left = len(self._text) - self._position
        if left > MAX_VALUE and not self.is_whole:
            raise ValueError("a value is too long")
        self._wanted = min(2 * left, MAX_VALUE + 1)

    def _take_run(self) -> list[object]:
        """Parse and return many objects of a list at once, which is several times as fast.

        Where the last object ends is a guess. If the guess is wrong, return an empty list.
        """
        run = re.match(_UP_TO_LAST_OBJECT, self._text[self._position : self._position + _MAX_RUN])
        if run is None:
            return []
        try:
            items, end = _PLAIN_JSON.raw_decode(f"[{run[0]}]")
        except ValueError:
            return []
        self._position += end - len("[]")
        return list(items)

    def _next_character(self) -> str:
        """Skip whitespace, commas and colons, and return the next character without taking it."""
        separators = _SEPARATORS.match(self._text, self._position)
        self._position = separators.end() if separators else self._position
        return self._text[self._position : self._position + 1]

    def _take_bracket(self, character: str) -> bool:
        """Update the state and return True if `character` opens or closes a tracked container.

        Only the outer value, and a list directly inside it, are tracked.
        """
        if self._in_list:
            if character != "]":
                return False
            self._in_list, self._key, self.is_whole = False, None, not self._in_object
        elif character == "[":
            self._in_list = True
        elif self._in_object:
            self.is_whole = character == "}"
            return self.is_whole
        elif character == "{":
            self._in_object = True
        else:
            raise ValueError("no object or list")
        return True


def _structure_only(text: str) -> str:
    """Return only the brackets and quotes of `text`, so that `check_nesting` runs quickly."""
    data = text.encode()
    if b"\\" in data:
        data = data.replace(b"\\\\", b"").replace(b'\\"', b"")
    return data.translate(None, _NO_STRUCTURE).replace(b'""', b"").decode()
