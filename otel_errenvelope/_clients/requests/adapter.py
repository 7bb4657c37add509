"""`RetryAdapter`, for applications that mount their own adapters."""

from functools import partial
from typing import Any, cast

from requests import PreparedRequest, Response
from requests.adapters import HTTPAdapter

from ..._retry import loop
from ..._retry.config import RetryConfig
from ..._retry.policy import RetryPolicy
from .. import client_named, keep_retry_hooks
from .retry import session_using
from .sender import AdapterSender, note_closing


class RetryAdapter(HTTPAdapter):
    """An `HTTPAdapter` that retries. Other keywords, such as `pool_maxsize`, go to that class."""

    _errenvelope_config = RetryConfig(None, is_mounted=True)

    def __init__(self, policy: RetryPolicy | None = None, **options: Any) -> None:
        self._errenvelope_config = _config_with(policy)
        super().__init__(**options)

    def send(self, request: PreparedRequest, *args: Any, **kwargs: Any) -> Response:
        send = super().send
        sender = AdapterSender(client_named("requests"), request, session_using(self) or self)
        sender.use_adapter(
            self,
            lambda copy: send(copy, *args, **kwargs),
            # A subclass may mix in another adapter beneath this one.
            is_plain=type(self) is RetryAdapter,
            is_streamed=bool(args[0] if args else kwargs.get("stream")),
        )
        call = loop.start(self._errenvelope_config, sender)
        return send(request, *args, **kwargs) if call is None else loop.retry(call, sender)

    def close(self) -> None:
        note_closing(self)
        super().close()

    def __getstate__(self) -> dict[str, Any]:
        state = cast("dict[str, Any]", super().__getstate__())
        return {**state, "_errenvelope_policy": self._errenvelope_config.own_policy}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        policy = state.pop("_errenvelope_policy", None)
        # Releases up to 0.2 used the first name. A subclass may pickle all of its attributes.
        for name in ("_retrier", "_errenvelope_config"):
            if isinstance(state.get(name), RetryConfig):
                policy = state.pop(name).own_policy
        self._errenvelope_config = _config_with(policy)
        super().__setstate__(state)  # type: ignore[misc]  # The stubs lack it.


def _config_with(policy: RetryPolicy | None) -> RetryConfig:
    """Return the `RetryConfig` of a mounted adapter that has this policy."""
    return RetryConfig(policy, True, partial(keep_retry_hooks, "requests"))


# As in `_model`, the public name is the one that pickles get.
RetryAdapter.__module__ = "otel_errenvelope"
