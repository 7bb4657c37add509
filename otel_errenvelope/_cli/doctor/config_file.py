"""Checks OpenTelemetry's configuration file, and reads our settings from it.

https://github.com/open-telemetry/opentelemetry-python/tree/main/opentelemetry-configuration
"""

from __future__ import annotations

import logging
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module, metadata
from typing import Any, NamedTuple

from ..._telemetry.stock import is_disabled
from . import packages
from .findings import Finding
from .packages import DISABLED

VARIABLE = "OTEL_CONFIG_FILE"
_OURS = "errenvelope"
_FIRST_MINOR = 44
#: The place of our settings in the file.
SECTION = f"instrumentation/development.python.{_OURS}"
# `BaseInstrumentor.instrument` takes the last two for itself.
_NOT_SETTINGS = ("enabled", "skip_dep_check", "raise_exception_on_conflict")


class ConfigFile(NamedTuple):
    findings: list[Finding]
    keywords: Mapping[str, object] = {}
    #: The instrumentors that the file switches on.
    switched_on: frozenset[str] = frozenset()


def read() -> ConfigFile:
    """Load and check the file that OTEL_CONFIG_FILE names, and return our settings from it."""
    path = os.environ.get(VARIABLE)
    release = packages.release()
    if not path or release is None:
        return ConfigFile([])
    if release[0] < _FIRST_MINOR:
        remedy = "upgrade all of OpenTelemetry's packages together, or use variables"
        text = f"before 1.{_FIRST_MINOR}, OpenTelemetry gives us no settings from this file"
        return ConfigFile([Finding("note", VARIABLE, text, remedy)])
    try:
        config = _load(path)
    except ImportError:
        text = "the package that reads this file is missing, which stops all tracing"
        remedy = packages.install("opentelemetry-configuration")
        return ConfigFile([Finding("problem", VARIABLE, text, remedy)])
    except Exception as error:
        text = f"{path} cannot be loaded, which stops all tracing: {_cause(error)}"
        return ConfigFile([Finding("problem", VARIABLE, text, "correct the file")])
    if config.disabled:
        text = "`disabled: true` switches all telemetry off"
        return ConfigFile([Finding("problem", VARIABLE, text, "remove that line")])
    sections = getattr(config.instrumentation_development, "python", None) or {}
    sections = {name: dict(options or {}) for name, options in sections.items()}
    switched_on = frozenset(name for name in sections if sections[name].get("enabled", True))
    ours = sections[_OURS] if _OURS in switched_on else {}
    keywords = {name: value for name, value in ours.items() if name not in _NOT_SETTINGS}
    findings = list(_mistakes(config.tracer_provider, sections, switched_on))
    text = f"{path} is read, but doctor does not try its exporters"
    return ConfigFile(findings or [Finding("ok", VARIABLE, text)], keywords, switched_on)


@contextmanager
def switching_on(names: frozenset[str]) -> Iterator[None]:
    """Take `names` off the list of disabled instrumentors while the checks run.

    An instrumentor that the file switches on is on even if that variable names it.
    """
    before = os.environ.get(DISABLED)
    if before is None or not names:
        yield
        return
    known = metadata.entry_points(group="opentelemetry_instrumentor").names
    listed = {*known, *map(str.strip, before.split(","))} - {"*", *names}
    os.environ[DISABLED] = ",".join(filter(is_disabled, listed))
    try:
        yield
    finally:
        os.environ[DISABLED] = before


def _load(path: str) -> Any:
    """Load the file with OpenTelemetry's loader, which expands variables and validates it."""
    loader = import_module("opentelemetry.configuration")
    level = logging.root.manager.disable
    logging.disable()  # The loader logs the lines that it cannot parse, which may hold a key.
    try:
        return loader.load_config_file(path)
    finally:
        logging.disable(level)


def _cause(error: Exception) -> str:
    """Return the kind and place of a mistake, without the values that its message quotes."""
    message = str(error)
    places = re.findall(r"line [0-9]+|(?<=\(at )[\w/ >.-]+(?=\)$)|'\w+' is a required \w+", message)
    return message.partition(":")[0] + (f" ({places[-1]})" if places else "")


def _mistakes(
    tracer_provider: Any, sections: Mapping[str, object], switched_on: frozenset[str]
) -> Iterator[Finding]:
    """Yield a finding for each part of the file that drops spans or voids our settings."""
    if tracer_provider is None:
        yield Finding(
            "problem", VARIABLE, "it has no tracer_provider, so no span is kept", "add one"
        )
    elif getattr(tracer_provider.sampler, "always_off", None) is not None:
        yield Finding("problem", VARIABLE, "its sampler, always_off, keeps no trace", "change it")
    for name in sections:
        if name != _OURS and "envelop" in name.lower():
            text = f"{name} names no instrumentor, so its settings have no effect"
            yield Finding("problem", VARIABLE, text, f"put them under {SECTION}")
    if _OURS in sections and _OURS not in switched_on and not is_disabled(_OURS):
        text = "with `enabled: false` its settings are ignored, but opentelemetry-instrument "
        remedy = f"remove that line or, to switch it off, add {_OURS} to {DISABLED}"
        yield Finding("note", VARIABLE, f"{text}still starts {_OURS}", remedy)
