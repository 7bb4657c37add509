"""Finds profile files: the built-in ones, those of installed packages, and the user's."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterable
from functools import lru_cache
from importlib import metadata, resources
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, TypeVar, cast

if TYPE_CHECKING:
    if sys.version_info >= (3, 11):
        from importlib.resources.abc import Traversable as Traversable
    else:
        from importlib.abc import Traversable as Traversable

ENTRY_POINT_GROUP = "otel_errenvelope.profiles"

_File = TypeVar("_File", Path, "Traversable")


def built_in_files() -> dict[str, Traversable]:
    """Return the built-in files by name, from a folder, a zip or a frozen build."""
    folder = resources.files(__name__.rpartition(".")[0]) / "vendors"
    return {file.name.removesuffix(".toml"): file for file in _toml_files(folder)}


def files_in(path: _File) -> list[_File]:
    """Return the `.toml` files directly in `path` if it is a folder, and else `[path]`."""
    return _toml_files(path) if path.is_dir() else [path]


def _toml_files(folder: _File) -> list[_File]:
    files = (file for file in folder.iterdir() if file.name.lower().endswith(".toml"))
    # Editors and macOS leave hidden twins beside real files.
    visible = (file for file in files if not file.name.startswith("."))
    return sorted(visible, key=lambda file: file.name)


@lru_cache(maxsize=1)
def _entry_points(search_path: tuple[str, ...]) -> list[metadata.EntryPoint]:
    """Return the entry points of `ENTRY_POINT_GROUP`, sorted by name.

    This reads a file of every installed package, so it is cached until `search_path` changes.
    """
    # Parsing them all takes twice as long as looking for our group, which is seldom there.
    texts = (each.read_text("entry_points.txt") or "" for each in metadata.distributions())
    if not any(ENTRY_POINT_GROUP in text for text in texts):
        return []
    return sorted(metadata.entry_points(group=ENTRY_POINT_GROUP), key=lambda entry: entry.name)


def find_entry_points(warn: Callable[[str], None]) -> list[metadata.EntryPoint]:
    """Return the entry points that offer profiles. On failure, call `warn` and return none."""
    try:
        return _entry_points(tuple(sys.path))
    except Exception as error:  # Any installed package may have damaged metadata.
        warn(f"other packages' profiles cannot be looked for: {type(error).__name__}: {error}")
        return []


def entry_point_files(warn: Callable[[str], None]) -> list[Traversable]:
    """Load each entry point and return its profile files. Call `warn` for each that fails."""
    files: list[Traversable] = []
    for entry in find_entry_points(warn):
        try:
            files += [file for place in _places(entry.load()) for file in files_in(place)]
        except Exception as error:
            warn(f"entry point {entry.name} ({entry.value}): {type(error).__name__}: {error}")
    return files


def _places(target: object) -> list[Traversable]:
    """Return the files and folders that an entry point's target names.

    The target is a package, a path, several paths, or a function that returns paths.
    """
    if isinstance(target, ModuleType):
        if folders := [Path(path) for path in target.__path__ if os.path.isdir(path)]:
            return [*folders]
        return [resources.files(target)]  # in a zip, for example
    if callable(target):
        target = target()
    if isinstance(target, Iterable) and not isinstance(target, str):
        return [_place(item) for item in target]
    return [_place(target)]


def _place(item: object) -> Traversable:
    """Convert one path from an entry point to a `Traversable`, or raise TypeError."""
    if isinstance(item, str | os.PathLike):
        return Path(item)
    if not hasattr(item, "iterdir"):
        raise TypeError(f"expected a package or a path, found {type(item).__name__}")
    return cast("Traversable", item)  # what `importlib.resources.files` gives inside a zip
