"""Switches the hooks on and off."""

from __future__ import annotations

import atexit
from collections.abc import Collection
from contextlib import ExitStack
from functools import partial
from typing import Any

from . import _clients, _config, _guard, _state
from ._client_interface import Library
from ._clients import LIBRARIES, is_installed
from ._observing import pending
from ._patching import PatchSet
from ._telemetry.contrib import BaseInstrumentor
from ._telemetry.recorder import Recorder
from ._telemetry.stock import instrumentor_of, is_disabled

_PROVIDERS = ("tracer_provider", "meter_provider")

# Undoes what `instrument()` did besides switching our own instrumentor on.
_undo_stock = ExitStack()


class ErrEnvelopeInstrumentor(BaseInstrumentor):  # type: ignore[misc]
    """Annotates the spans of the stock HTTP client instrumentors, but does not switch those on.

    `instrument()` takes the settings as keywords, and `tracer_provider` and `meter_provider`.
    """

    _undo: ExitStack

    def instrumentation_dependencies(self) -> Collection[str]:
        return ()  # Any one client library will do.

    def _instrument(self, **keywords: Any) -> None:
        keywords.pop("logger_provider", None)  # Distros hand every provider to every instrumentor.
        providers = [keywords.pop(name, None) for name in _PROVIDERS]
        _guard.forget_warnings()
        settings = _config.load(keywords, _guard.warn_once)
        recorder = Recorder(settings, *providers)
        self._undo = ExitStack()
        if recorder.log is not None:
            atexit.register(recorder.log.close)
            self._undo.callback(atexit.unregister, recorder.log.close)
            self._undo.callback(recorder.log.close)
        hooks = PatchSet()
        self._undo.callback(hooks.remove)
        pending.switch_on(hooks)
        self._undo.callback(pending.switch_off)
        for library in LIBRARIES.values():
            hooks.add(
                library.hooked_with or library.name, partial(_clients.observing_hooks, library)
            )
            if settings.retry and library.sessions:
                hooks.add(library.name, partial(_clients.retry_hooks, library))
        for module in _clients.SPAN_MAKERS:
            hooks.add(module, partial(_clients.span_maker_hooks, module))
        if settings.retry_store:
            from ._retry import pacing

            pacing.prepare(settings.retry_store, share_rate_limits=settings.retry_share_rate_limits)
            self._undo.callback(pacing.disconnect, settings.retry_store)
        _state.active = _state.Active(settings, recorder)

    def _uninstrument(self, **_: Any) -> None:
        _state.active = None
        self._undo.close()


def instrument(**settings: Any) -> None:
    """Switch on `ErrEnvelopeInstrumentor`, and the installed stock instrumentors that are off.

    Instrumentors named in `OTEL_PYTHON_DISABLED_INSTRUMENTATIONS` stay off.
    """
    if not is_disabled("errenvelope"):
        ErrEnvelopeInstrumentor().instrument(**settings)
    providers = {name: settings[name] for name in _PROVIDERS if name in settings}
    installed = [each for each in LIBRARIES.values() if is_installed(each.stock_module)]
    if not installed:
        _guard.warn_once("no stock instrumentor is installed; run `otel-errenvelope doctor`")
    wanted = (each for each in installed if not is_disabled(each.entry_point))
    _keep_exclusions({each.name for each in wanted if _switch_on(each, providers)})


def _switch_on(library: Library, providers: dict[str, object]) -> bool:
    """Switch on `library`'s stock instrumentor. Return False if it was on already or cannot be."""
    try:
        stock = instrumentor_of(library) if is_installed(library.name) else None
        if stock is None or stock.is_instrumented_by_opentelemetry:
            return False
        stock.instrument(**providers)
    except Exception as error:
        _guard.warn_once(f"{library.name} cannot be traced: {type(error).__name__}: {error}")
        return False
    _undo_stock.callback(_switch_off, stock)
    return True


def _keep_exclusions(switched_on: set[str]) -> None:
    """Stop the instrumentors in `switched_on` from tracing URLs excluded for an upper library."""
    hooks = PatchSet()
    _undo_stock.callback(hooks.remove)
    for library in LIBRARIES.values():
        if not switched_on.isdisjoint(library.sends_through):
            hooks.add(library.name, partial(_clients.exclusion_hooks, library))


def _switch_off(instrumentor: BaseInstrumentor) -> None:
    if instrumentor.is_instrumented_by_opentelemetry:
        instrumentor.uninstrument()


def uninstrument() -> None:
    """Undo `instrument()`. Stock instrumentors that were on before it stay on."""
    _undo_stock.close()
    _switch_off(ErrEnvelopeInstrumentor())
