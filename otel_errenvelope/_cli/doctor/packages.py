"""Checks what is installed, and that OpenTelemetry's packages belong to one release."""

from __future__ import annotations

import platform
import re
from collections.abc import Iterator
from importlib import metadata

from ..._telemetry.stock import is_disabled
from ..._version import __version__
from .findings import Finding

DISABLED = "OTEL_PYTHON_DISABLED_INSTRUMENTATIONS"
_API, _SDK = "opentelemetry-api", "opentelemetry-sdk"
_INSTRUMENTATION = "opentelemetry-instrumentation"
_OLDEST_MINOR = 27
# Each release numbers its stable packages 1.N.P, and its beta packages 0.(N + 21)bP.
_BETA_OFFSET = 21
_STABLE = re.compile(r"1\.(\d+)\.(\d+)")
_BETA = re.compile(r"0\.(\d+)b(\d+)")
_EXACT_PIN = re.compile(r"(opentelemetry[\w.-]*) *\(?== *([\w.]+)\)?")


def check(other_tracer: str | None) -> Iterator[Finding]:
    """Check the packages. `other_tracer` names a product that can take the SDK's place."""
    yield _check_this_package()
    if sdk := version(_SDK):
        yield Finding("ok", _SDK, sdk)
    else:
        remedy = install(_SDK, "opentelemetry-distro[otlp]")
        if other_tracer is None:
            yield Finding("problem", _SDK, "missing, so no span is kept", remedy)
        else:
            text = f"missing. {other_tracer} can do without it, but doctor's test calls cannot"
            yield Finding("note", _SDK, text, remedy)
    yield from _check_versions()
    if distros := {entry.module for entry in configurators()}:
        yield Finding("ok", "distro", ", ".join(sorted(distros)))
    else:
        remedy = f"set up the SDK in code, or {install('opentelemetry-distro[otlp]')}"
        yield Finding("note", "distro", "none, so opentelemetry-instrument exports nothing", remedy)


def can_trace() -> bool:
    """Return True if OpenTelemetry's SDK and its instrumentation package are both installed."""
    return bool(version(_SDK) and version(_INSTRUMENTATION))


def configurators() -> list[metadata.EntryPoint]:
    """Return the entry points with which installed distros set up the SDK."""
    return list(metadata.entry_points(group="opentelemetry_configurator"))


def version(distribution: str) -> str | None:
    """Return the installed version of `distribution`, or `None` if it is not installed."""
    try:
        return metadata.version(distribution)
    except metadata.PackageNotFoundError:
        return None


def requirements(distribution: str) -> set[str]:
    """Return the names of the packages that `distribution` requires, leaving out its extras."""
    lines = (line for line in metadata.requires(distribution) or () if "extra" not in line)
    return {_normalized(re.split(r"[^\w.-]", line)[0]) for line in lines}


def install(*distributions: str) -> str:
    """Return a pip command that pins these OpenTelemetry packages to the installed release."""
    return "pip install " + " ".join(f'"{name}{_pin(name)}"' for name in distributions)


def _pin(distribution: str) -> str:
    """Return the `==version` that fits `distribution` to the OpenTelemetry in use, or ""."""
    found = release()
    if found is None:
        return ""
    minor, patch = found
    installed = version(distribution)
    is_stable = (
        _STABLE.fullmatch(installed)
        if installed
        else not re.search("instrumentation|configuration|distro|prometheus", distribution)
    )
    return f"==1.{minor}.{patch}" if is_stable else f"==0.{minor + _BETA_OFFSET}b{patch}"


def release() -> tuple[int, int] | None:
    """Return the minor and patch numbers of the OpenTelemetry release in use.

    The SDK's version decides, because pip may have upgraded the API and left the SDK behind.
    """
    match = _STABLE.fullmatch(version(_SDK) or version(_API) or "")
    return match and (int(match[1]), int(match[2]))


def _check_this_package() -> Finding:
    """Return a finding on whether `opentelemetry-instrument` will load this package."""
    subject = "otel-errenvelope"
    if not metadata.entry_points(group="opentelemetry_instrumentor", name="errenvelope"):
        text = "its entry point is missing, so opentelemetry-instrument does not load it"
        return Finding("problem", subject, text, "install it with pip, and keep its .dist-info")
    if is_disabled("errenvelope"):
        return Finding("problem", subject, f"switched off by {DISABLED}", "take it off that list")
    return Finding("ok", subject, f"{__version__} on Python {platform.python_version()}")


def _check_versions() -> Iterator[Finding]:
    """Yield a problem if OpenTelemetry is too old, or its packages are of different releases."""
    found = release()
    if found and found[0] < _OLDEST_MINOR:
        text = f"OpenTelemetry 1.{found[0]} is older than this package supports"
        remedy = f"upgrade all of OpenTelemetry's packages together, to 1.{_OLDEST_MINOR} or later"
        yield Finding("problem", "versions", text, remedy)
        return
    pins = list(_exact_pins())
    broken = [
        f"{name} {version(name)} needs {needed} {pinned}, not {version(needed)}"
        for name, needed, pinned in pins
        if version(needed) != pinned
    ]
    if broken:
        # Include every package that disagrees with the SDK, even if its own pins are met.
        names = sorted({name for pin in pins for name in pin[:2]})
        strays = [name for name in names if _pin(name) != f"=={version(name)}"]
        more = f"; and {len(broken) - 2} more" if len(broken) > 2 else ""
        text = f"out of step, which can stop all tracing: {'; '.join(broken[:2])}{more}"
        yield Finding("problem", "versions", text, install(*strays or names))


def _exact_pins() -> Iterator[tuple[str, str, str]]:
    """Yield (package, dependency, version) for each exact pin, the SDK's first."""
    names = {_normalized(each.metadata["Name"] or "") for each in metadata.distributions()}
    names = {name for name in names if name.startswith("opentelemetry-")}
    for name in sorted(names, key=lambda name: (name != _SDK, name)):
        for requirement in metadata.requires(name) or ():
            pin = _EXACT_PIN.fullmatch(requirement)
            # Third parties publish under the same prefix, with version numbers of their own.
            if pin and (_STABLE.fullmatch(pin[2]) or _BETA.fullmatch(pin[2])) and version(pin[1]):
                yield name, _normalized(pin[1]), pin[2]


def _normalized(name: str) -> str:
    """Return a package's name in lower case, with `-` as its only separator."""
    return re.sub(r"[-_.]+", "-", name).lower()
