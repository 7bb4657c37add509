"""Runs a profile's hook: a Python function for rules that TOML cannot express."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from pkgutil import resolve_name

from .._guard import Guard, warn_once
from .._model import Category, VendorError, usual_fault
from .._text import as_detail, shortened
from .fields.envelope import Facts
from .fields.waits import seconds

Hook = Callable[[VendorError, Mapping[str, str], object], VendorError | None]


def resolve(name: str) -> Hook:
    """Import and return the function that `name` gives as `module:function`, or raise."""
    hook: Hook = resolve_name(name)
    if not callable(hook):
        raise TypeError(f"{name} is not callable")
    return hook


@lru_cache(maxsize=256)
def _resolved(name: str) -> Hook | None:
    """Return the hook called `name`, or warn once and return `None` if it cannot be loaded."""
    # On first use, not at start-up: importing the application early can upset its own set-up.
    try:
        return resolve(name)
    except Exception as error:
        warn_once(f"hook {name} cannot be loaded: {type(error).__name__}: {error}")
        return None


def refine(name: str, error: VendorError, facts: Facts) -> VendorError:
    """Run the hook called `name` on `error`, and return its result with values fit for a span.

    Return `error` itself if the hook changes nothing or raises.
    """
    headers = facts.headers
    # A hook expects the vendor's envelope, so its failure on a firewall's page is not logged.
    guard = Guard(f"running the profile hook {name}", runs_users_code=True)
    with suppress(Exception) if facts.is_block else guard:
        hook = _resolved(name)
        answer = hook(error, dict(headers), facts.document) if hook else None
        if answer is None or answer == error:
            return error
        details = {str(key): as_detail(value) for key, value in answer.details.items()}
        category = Category(answer.category)
        return replace(
            answer,
            status=error.status,
            vendor=error.vendor,
            code=_text(answer.code),
            request_id=_text(answer.request_id),
            retryable=bool(answer.retryable),
            retry_after=seconds(answer.retry_after, headers),
            category=category,
            cause=error.cause,
            fault=usual_fault(category, error.cause),
            message=None if answer.message is None else str(answer.message),
            details={key: value for key, value in details.items() if value is not None},
        )
    return error


def _text(value: object) -> str | None:
    return None if value is None else shortened(str(value))
