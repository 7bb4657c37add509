"""What is switched on in this process."""

from __future__ import annotations

import os
from functools import lru_cache
from typing import TYPE_CHECKING

from . import _config
from ._guard import warn_once

if TYPE_CHECKING:
    from ._telemetry.recorder import Recorder


class Active:
    """The settings and the recorder of the instrumentor that is on."""

    def __init__(self, settings: _config.Settings, recorder: Recorder) -> None:
        self.settings = settings
        self.recorder = recorder
        self.looks_at_every_success = bool(
            settings.request_id_on_success or settings.errors_in_success
        )


#: `None` while the instrumentor is off. A hook that could not be removed then does nothing.
active: Active | None = None


def settings() -> _config.Settings:
    """Return the instrumentor's settings or, while it is off, those of the environment."""
    now = active
    if now is not None:
        return now.settings
    return _from_environment(*map(os.environ.get, _config.VARIABLES))


@lru_cache(maxsize=1)
def _from_environment(*values: str | None) -> _config.Settings:
    """Load the settings from the environment. The variables' `values` are only the cache's key."""
    return _config.load({}, warn_once)
