"""The private names that pickles from earlier releases refer to, and where each is now.

Pickles that are made today name only what is public, and `load_config` below, which never moves.
These private names are in old ones too, and have to stay where they are: the public classes in
`_model`, `_retry.policy`, `_retry.budget` and `_clients.requests.adapter`,
`_retry.policy._random` and `_retry.table.Table`.
"""

from __future__ import annotations

import sys
from functools import partial
from pkgutil import resolve_name
from types import ModuleType, SimpleNamespace
from typing import Any

_PACKAGE = "otel_errenvelope"
_MOVED: dict[str, dict[str, str]] = {
    "_clients.wrapping": {"Chooser": "_old_names:load_chooser"},
    "_clients.requests.retrying": {"stand_in": "_old_names:load_chooser"},  # It is never called.
    "_retry.retrier": {"Retrier": "_old_names:load_config"},
    "_retry.requests": {},
    "_retry.requests.adapter": {"RetryAdapter": "_clients.requests.adapter:RetryAdapter"},
    "_retry.extending": {"_blank_retrying_client": "_old_names:load_blank"},
}


def load_config(policy: object, is_mounted: bool) -> object:
    """Rebuild a pickled `RetryConfig`, as `with_retries` leaves on a client."""
    clients = _resolve("_clients")

    def install_hooks() -> None:
        # The client's class was loaded before its attributes, and with it its library.
        for name, library in clients.LIBRARIES.items():
            if library.sessions and sys.modules.get(name) is not None:
                clients.keep_retry_hooks(name)

    # An adapter installs the hooks for itself.
    kind = _resolve("_retry.config:RetryConfig")
    return kind(policy, is_mounted, None if is_mounted else install_hooks)


def load_chooser(client: object, name: str, _: object, config: object, own: object) -> object:
    """Load 0.1's `Chooser`: put `config` on `client`, and return a stand-in that does not retry.

    0.1 set a `Chooser`'s `choose` as the session's `get_adapter`. The stand-in's `choose` is the
    method that this replaced: `own`, or else `client`'s method `name`.
    """
    vars(client)[_resolve("_retry.config:ATTRIBUTE")] = config
    return SimpleNamespace(choose=own or getattr(client, name))


def load_blank(kind: type) -> object:
    """Return an empty instance of `kind`, which is how 0.2's pickles begin a retrying client."""
    return object.__new__(kind)


def _resolve(name: str) -> Any:
    """Import and return the package's `module:attribute`. Only loading a pickle needs these."""
    return resolve_name(f"{_PACKAGE}.{name}")


def _find(names: dict[str, str], name: str) -> object:
    """Return the object that `names` gives for `name`. It is an old module's `__getattr__`."""
    if name not in names:
        raise AttributeError(name)
    return _resolve(names[name])


for _old, _names in _MOVED.items():
    _module = sys.modules[f"{_PACKAGE}.{_old}"] = ModuleType(f"{_PACKAGE}.{_old}")
    vars(_module)["__getattr__"] = partial(_find, _names)
