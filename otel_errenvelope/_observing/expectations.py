"""`expecting()`, by which an application says that an error is a normal outcome."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import AbstractContextManager, suppress
from contextvars import ContextVar
from typing import NamedTuple, get_args
from weakref import WeakKeyDictionary

from .._model import Category, Cause, DecodedError


class Expectations(NamedTuple):
    """The errors that one or more `expecting()` blocks name."""

    statuses_and_codes: frozenset[int | str] = frozenset()
    categories: frozenset[Category] = frozenset()
    causes: frozenset[str] = frozenset()

    def joined(self, other: Expectations) -> Expectations:
        """Return what either `self` or `other` expects."""
        return Expectations(
            self.statuses_and_codes | other.statuses_and_codes,
            self.categories | other.categories,
            self.causes | other.causes,
        )


NOTHING = Expectations()


def expecting(
    *statuses_or_codes: int | str, cause: Cause | Iterable[Cause] = ()
) -> AbstractContextManager[None]:
    """Expect errors with these HTTP statuses, vendors' codes, `Category` members or causes.

    Within the block they are still recorded and counted, but with the fault `none`, and their spans
    are not marked as failed. The application gets its response or exception as ever.
    """
    if not isinstance(cause, Iterable):
        raise TypeError(f"cause must be a string or several, not {type(cause).__name__}")
    causes = [cause] if isinstance(cause, str) else list(cause)
    if not statuses_or_codes and not causes:
        raise TypeError(
            'expecting() needs a status or a code, as in expecting(404, "NoSuchKey"), '
            "or a Category or a cause"
        )
    for each in statuses_or_codes:
        if isinstance(each, bool) or not isinstance(each, int | str):
            raise TypeError(f"expected a status (int) or a code (str), not {type(each).__name__}")
        if isinstance(each, int) and not 200 <= each <= 999:
            raise ValueError(f"{each} is no HTTP status; write a vendor's code as a string")
    for name in causes:
        if name not in get_args(Cause):
            raise ValueError(f"{name!r} is no cause; choose from {', '.join(get_args(Cause))}")
    categories = (each for each in statuses_or_codes if isinstance(each, Category))
    return _ExpectingBlock(
        Expectations(frozenset(statuses_or_codes), frozenset(categories), frozenset(causes))
    )


class _ExpectingBlock(AbstractContextManager[None]):
    """An `expecting()` block. Its state is in a context variable, so threads can share one."""

    def __init__(self, wanted: Expectations) -> None:
        self.wanted = wanted

    def __enter__(self) -> None:
        _blocks.set((*_blocks.get(), self))

    def __exit__(self, kind: object, exception: BaseException | None, trace: object) -> None:
        if exception is not None:
            with suppress(TypeError):  # Built-in exceptions take no weak references.
                _of_exceptions.setdefault(exception, current())
        blocks = list(_blocks.get())
        # A generator may be closed in another context than the one in which it entered the block.
        if self in blocks:
            blocks.remove(self)
            _blocks.set(tuple(blocks))


_blocks: ContextVar[tuple[_ExpectingBlock, ...]] = ContextVar(
    "otel_errenvelope_expecting", default=()
)
_of_exceptions: WeakKeyDictionary[BaseException, Expectations] = WeakKeyDictionary()


def current() -> Expectations:
    """Return what the enclosing blocks expect of a call that is made now."""
    found = NOTHING
    for block in _blocks.get():
        found = found.joined(block.wanted)
    return found


def of_exception(exception: BaseException) -> Expectations:
    """Return what the blocks that `exception` was raised in expected, or else `current()`."""
    with suppress(TypeError, KeyError):
        return _of_exceptions[exception]
    return current()


def applied(expectations: Expectations, decoded: DecodedError) -> DecodedError:
    """Return `decoded`, with the fault `none` if `expectations` cover it.

    A batch is covered only if the codes of its other failed items are expected too.
    """
    if expectations is NOTHING:
        return decoded
    error, (named, categories, causes) = decoded.error, expectations
    # Expecting a 403 or `PERMISSION` covers the vendor's error, and not a firewall's block.
    is_of_kind = (
        error.status in named or error.category in categories
    ) and error.fault != "network"
    is_expected = is_of_kind or error.code in named or error.cause in causes
    return decoded.as_expected() if is_expected and decoded.other_codes <= named else decoded
