"""Reads typed values out of a TOML table, naming the key when one is wrong."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from typing import Any, TypeVar

T = TypeVar("T")

_TYPE_NAMES = {
    str: "a string",
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    dict: "a table",
    list: "a list",
}


class ProfileError(ValueError):
    """A profile cannot be used. The message gives file, key and cause."""


def suggestion(wrong: str, choices: Collection[str], also: Collection[str] = ()) -> str:
    """Return advice that names the closest of `choices` and `also`, or else lists `choices`."""
    from difflib import get_close_matches

    close = get_close_matches(wrong, [*choices, *also], n=1)
    return f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(sorted(choices))}"


class TomlTable:
    """A table of a profile file. Its methods raise ProfileError, naming the file and the key."""

    def __init__(self, data: dict[str, Any], file: str, prefix: str = "") -> None:
        self.data = data
        self.file = file
        self._prefix = prefix

    def error(self, key: str, cause: str) -> ProfileError:
        """Return, without raising it, a ProfileError about `key` of this table."""
        return ProfileError(f"{self.file}: {self._prefix}{key}".rstrip(".") + f": {cause}")

    def allow(self, *keys: str, outer: Collection[str] = ()) -> None:
        """Raise for any key not in `keys`. For one in `outer`, say that it belongs at the top."""
        for key in self.data:
            if key in keys:
                continue
            if key in outer:
                raise self.error(key, "this key belongs at the top, above the first [table]")
            raise self.error(key, f"unknown key; {suggestion(key, keys)}")

    def get(self, key: str, kind: type[T]) -> T | None:
        """Return the value of `key`, which must be of type `kind`, or None if it is missing."""
        return self._typed(key, self.data[key], kind) if key in self.data else None

    def parsed(self, key: str, parse: Callable[[str], T]) -> T | None:
        """Return `parse` of the string at `key`, or None if it is missing."""
        text = self.get(key, str)
        return None if text is None else self.parse_text(key, text, parse)

    def each(self, key: str, kind: type[T]) -> tuple[T, ...]:
        """Return the items of the list at `key`. A single value counts as a list of one."""
        value = self.data.get(key, [])
        items = value if isinstance(value, list) else [value]
        return tuple(self._typed(key, item, kind) for item in items)

    def each_parsed(self, key: str, parse: Callable[[str], T]) -> tuple[T, ...]:
        """Return `parse` of each string that `each` finds at `key`."""
        return tuple(self.parse_text(key, text, parse) for text in self.each(key, str))

    def table(self, key: str) -> TomlTable:
        """Return the table at `key`, or an empty one if it is missing."""
        return TomlTable(self.get(key, dict) or {}, self.file, f"{self._prefix}{key}.")

    def tables(self, key: str) -> Iterator[TomlTable]:
        """Yield each table of the array at `key`."""
        for number, data in enumerate(self.each(key, dict), 1):
            yield TomlTable(data, self.file, f"{self._prefix}{key}[{number}].")

    def _typed(self, key: str, value: object, kind: type[T]) -> T:
        """Return `value`, or raise if it is not exactly of type `kind` or is an empty string."""
        if not isinstance(value, kind) or type(value) is not kind:  # a bool is no int
            found = _TYPE_NAMES.get(type(value), "a date")
            raise self.error(key, f"expected {_TYPE_NAMES[kind]}, found {found}")
        if value == "":
            raise self.error(key, "must not be empty")
        return value

    def parse_text(self, key: str, text: str, parse: Callable[[str], T]) -> T:
        """Return `parse(text)`, turning its ValueError into a ProfileError about `key`."""
        try:
            return parse(text)
        except ValueError as error:
            raise self.error(key, str(error)) from None
