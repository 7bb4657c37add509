"""Keeps users' subclasses of `VendorError` working, though later releases added fields to it."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import MISSING, fields
from functools import partial
from typing import Any

#: The fields that each release lacked, from the newest release back to 0.1.
_LACKED = ((), ("cause", "fault"), ("attempt", "cause", "fault"))


def is_property(cls: type, name: str) -> bool:
    return isinstance(getattr(cls, name, None), property)


def redefines(cls: Any, base: Any, name: str) -> bool:
    """Return whether the subclass `cls` redefines `base`'s field `name` as a field or property."""
    is_inherited = cls.__dataclass_fields__[name] is base.__dataclass_fields__[name]
    return not is_inherited or is_property(cls, name)


def adapt(cls: Any, set_state: Callable[[Any, object], None]) -> None:
    """Let a new subclass have read-only properties named like newer fields, and load old pickles.

    `set_state` is the base's `__setstate__`.
    """
    for name in _LACKED[-1]:
        own = getattr(cls, name)
        if isinstance(own, property) and own.fset is None:
            setattr(cls, name, own.setter(lambda *_: None))  # `__init__` sets every field.

    # `dataclass(slots=True)` makes the class anew, and afterwards gives it a `__setstate__` that
    # goes by position. A base class can replace that method only in `__getattribute__`.
    def get(self: object, name: str) -> object:
        found = super(cls, self).__getattribute__(name)
        is_positional = name == "__setstate__" and found.__module__ == "dataclasses"
        return partial(set_state, self) if is_positional else found

    is_slotted = vars(cls).keys() >= {"__slots__", "__dataclass_fields__"}
    if is_slotted and "__getattribute__" not in vars(cls):
        cls.__getattribute__ = get


def restore(error: Any, base: type, state: Any) -> None:
    """Set the fields of `error` from any release's pickle: a dict, a dict and slots, or a list."""
    if isinstance(state, list):
        defaults = {f.name: f.default for f in fields(error) if f.default is not MISSING}
        state = defaults | dict(zip(_field_order(error, base, len(state)), state, strict=False))
    elif isinstance(state, tuple):
        state = (state[0] or {}) | state[1]
    for name, value in state.items():
        object.__setattr__(error, name, value)


def _field_order(error: Any, base: type, count: int) -> list[str]:
    """List the subclass's fields as they were in the release in which it had `count` of them."""
    names = [field.name for field in fields(error)]
    for lacked in _LACKED:
        declared = (
            name
            for cls in reversed(type(error).__mro__)
            for name in inspect.get_annotations(cls)
            if name in names and not (cls is base and name in lacked)
        )
        if len(order := list(dict.fromkeys(declared))) == count:
            return order
    return names
