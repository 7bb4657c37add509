"""Vendor error codes, request ids and retryability on OpenTelemetry HTTP client spans."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from . import _old_names  # noqa: F401  # Importing it lets older pickles load.
from ._api import decode, error_of, with_retries
from ._instrumentor import ErrEnvelopeInstrumentor, instrument, uninstrument
from ._model import Category, VendorError
from ._observing.expectations import expecting
from ._version import __version__ as __version__

__all__ = [
    "AsyncRetryTransport",
    "Category",
    "ErrEnvelopeInstrumentor",
    "RetryAdapter",
    "RetryBudget",
    "RetryEvent",
    "RetryPolicy",
    "RetryTransport",
    "VendorError",
    "decode",
    "error_of",
    "expecting",
    "instrument",
    "skip_waits",
    "uninstrument",
    "with_retries",
]

if _TYPE_CHECKING:
    from ._clients.httpx.transports import AsyncRetryTransport, RetryTransport
    from ._clients.requests.adapter import RetryAdapter
    from ._retry.budget import RetryBudget
    from ._retry.pacing import skip_waits
    from ._retry.policy import RetryEvent, RetryPolicy
else:
    # These are imported on first use: they need the retry engine, and some need a client library.
    _LAZY = {
        "AsyncRetryTransport": "._clients.httpx.transports",
        "RetryAdapter": "._clients.requests.adapter",
        "RetryTransport": "._clients.httpx.transports",
        "RetryBudget": "._retry.budget",
        "RetryEvent": "._retry.policy",
        "RetryPolicy": "._retry.policy",
        "skip_waits": "._retry.pacing",
    }

    def __getattr__(name: str) -> object:
        if name not in _LAZY:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(_import_module(_LAZY[name], __name__), name)
