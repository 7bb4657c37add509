"""Follows a model's answer through the events of a stream, to tell whether all of it came."""

from __future__ import annotations

import re
from collections.abc import Iterable

from .events import ErrorEvent, may_hold_error, parse_payload
from .kinds import SOMETHING, EventKind, Shape

#: A ping, or the verdict of a content filter, may come before the event that shows the kind.
_FIRST_EVENTS = 4
# This event counts as an ending, since some servers never give a finish reason:
# https://github.com/alfredapp/openai-workflow/pull/52
_DONE = b"[DONE]"


class AnswerProgress:
    """Recognises a model's answer by its first four events, and watches for its ending.

    When in doubt, it counts the answer as complete.
    """

    #: If the stream ended here, a part of it would be missing.
    is_unfinished = False
    _kind: EventKind | None = None
    _hint: re.Pattern[bytes] | None = None

    def __init__(self, kinds: Iterable[EventKind]) -> None:
        self._kinds = kinds
        self._tries_left = _FIRST_EVENTS

    def is_notable(self, data: bytes) -> bool:
        """Return False if `data` cannot hold an error, a start or an ending, and may be skipped."""
        if self._hint is not None and (self._hint.search(data) or _DONE in data):
            return True
        return self._tries_left > 0 or may_hold_error(data)

    def take(self, name: bytes, data: bytes, *, is_cut: bool) -> ErrorEvent | None:
        """Update `is_unfinished` from one event, and return it if it is one of its kind's failures.

        Call this for events that the general rules found no error in. `is_cut` means that `data` is
        only the start of the event.
        """
        if not (name or data) or not (is_cut or self.is_notable(name + data)):
            return None
        if self._kind is None and not self._tries_left:
            return None
        document = parse_payload(data, is_cut=is_cut)
        fields = document if isinstance(document, dict) else {}
        types = [found for found in (name.decode("latin-1"), fields.get("type")) if found]
        event = {**fields, "type": types}
        if (kind := self._kind or self._recognise(event)) is None:
            return None
        # An ending may be in the part of an event that was not kept, or that does not parse.
        may_hide_ending = is_cut or (not fields and re.search(kind.hint, data))
        if (
            _has_shape(event, kind.endings)
            or data.lstrip().startswith(_DONE)
            or (may_hide_ending and not (kind.ends_by_type and types))
        ):
            self.is_unfinished = False
        for path, wanted, status in kind.failures:
            for reason in _matching_values(event, path, wanted):
                return ErrorEvent({"error": reason, "status": status})
        return None

    def _recognise(self, event: object) -> EventKind | None:
        """Use up one try to find the kind of stream that `event` starts, and return that kind."""
        self._tries_left -= 1
        for kind in self._kinds:
            if _has_shape(event, kind.starts):
                self._kind, self._hint = kind, re.compile(kind.hint)
                self._tries_left, self.is_unfinished = 0, True
                break
        return self._kind


def _has_shape(event: object, shapes: Iterable[Shape]) -> bool:
    """Return True if `event` matches every field of at least one of `shapes`."""
    return any(all(_matching_values(event, *field) for field in shape.items()) for shape in shapes)


def _matching_values(event: object, path: str, wanted: object) -> list[object]:
    """Return the values at dotted `path` that match `wanted`: a value, a class or `SOMETHING`."""
    values = [event]
    for key in path.split("."):
        members = [value[key] for value in values if isinstance(value, dict) and key in value]
        values = [item for one in members for item in (one if isinstance(one, list) else [one])]
    if isinstance(wanted, type):
        return [value for value in values if isinstance(value, wanted)]
    return [value for value in values if (value if wanted is SOMETHING else value == wanted)]
