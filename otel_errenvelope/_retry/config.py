"""Finds out whether a client's calls are retried, and by which policy."""

from __future__ import annotations

from collections.abc import Callable

from .. import _old_names, _state
from .._config import Settings
from .._guard import Guard
from .._telemetry.contrib import is_instrumentation_enabled
from . import pacing
from .policy import RetryPolicy

#: The attribute of a client in which `with_retries` keeps its `RetryConfig`. Pickles have it too.
ATTRIBUTE = "_errenvelope_retrier"


class RetryConfig:
    """A client's retry policy, or None to make one from the `retry_*` settings.

    `is_mounted` is True for the config of a `RetryAdapter` or a retry transport.
    """

    _environment: Settings | None = None

    def __init__(
        self,
        policy: RetryPolicy | None,
        is_mounted: bool = False,
        install_hooks: Callable[[], None] | None = None,
    ) -> None:
        """Given `install_hooks`, call it and connect to the store, so that no call has to."""
        if not isinstance(policy, RetryPolicy | None):
            raise TypeError(f"policy must be a RetryPolicy, not {type(policy).__name__}")
        self.own_policy = policy
        self.is_mounted = is_mounted
        if install_hooks is not None:
            install_hooks()
            settings = _state.settings()
            policy = self.policy(settings)
            store = policy.store or settings.retry_store
            pacing.prepare(store, share_rate_limits=policy.share_rate_limits)

    def __reduce__(self) -> tuple[object, ...]:
        return _old_names.load_config, (self.own_policy, self.is_mounted)

    def settings(self) -> Settings:
        """Return the instrumentor's settings or, while it is off, those of the environment."""
        if (active := _state.active) is not None:
            return active.settings
        # Reading the variables on each call would cost more than all the rest.
        self._environment = self._environment or _state.settings()
        return self._environment

    def policy(self, settings: Settings) -> RetryPolicy:
        """Return the policy that the user passed, or else the one that `settings` describe."""
        return self.own_policy or RetryPolicy(
            settings.retry_max_attempts,
            max_wait=settings.retry_max_wait,
            deadline=settings.retry_deadline,
            share_rate_limits=settings.retry_share_rate_limits,
        )


#: Stands for the `retry` setting, which gives way to any policy that code asks for.
BY_SETTING = RetryConfig(None)


def asked_by_code(session: object) -> RetryConfig | None:
    """Return the config that `with_retries` put on `session`, if any."""
    config = vars(session).get(ATTRIBUTE)
    return config if isinstance(config, RetryConfig) else None


def is_setting_on() -> bool:
    """Return True if the instrumentor is on, and its `retry` setting covers any host."""
    active = _state.active
    return active is not None and bool(active.settings.retry)


def config_for(session: object, url: object) -> RetryConfig | None:
    """Return the config for a call: from `with_retries`, else the `retry` setting, else None."""
    return asked_by_code(session) or (_asked_by_setting(url) if is_setting_on() else None)


@Guard("matching the retry setting")
def _asked_by_setting(url: object) -> RetryConfig | None:
    """Return `BY_SETTING` if the `retry` setting covers `url`, and None otherwise."""
    # Exporters suppress instrumentation around their own traffic, which they retry themselves.
    is_asked = _state.settings().retries(str(url)) and is_instrumentation_enabled()
    return BY_SETTING if is_asked else None
