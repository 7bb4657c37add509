"""Lists what a frozen application needs and PyInstaller cannot find in import statements."""

from contextlib import suppress
from importlib import metadata

from PyInstaller.utils.hooks import (
    collect_data_files,
    collect_entry_point,
    collect_submodules,
    copy_metadata,
)

from otel_errenvelope._clients import LIBRARIES
from otel_errenvelope._profiles.discovery import ENTRY_POINT_GROUP


def _is_for_applications(module):
    return {"_cli", "_pyinstaller", "__main__"}.isdisjoint(module.split("."))


# The built-in profiles, and our modules that are imported by name.
datas = collect_data_files("otel_errenvelope", includes=["**/*.toml"])
hiddenimports = collect_submodules("otel_errenvelope", _is_for_applications)

# `instrument()` imports each stock instrumentor by name, and that one refuses to start unless it
# can read its library's version.
for library in LIBRARIES.values():
    with suppress(metadata.PackageNotFoundError):
        datas += copy_metadata(library.distribution)
        hiddenimports.append(library.stock_module)
        datas += copy_metadata(library.name)

# OpenTelemetry cannot be imported without the first two groups. The third has plugins' profiles.
for group in ("opentelemetry_context", "opentelemetry_propagator", ENTRY_POINT_GROUP):
    group_metadata, modules = collect_entry_point(group)
    datas += group_metadata
    hiddenimports += modules
for entry in metadata.entry_points(group=ENTRY_POINT_GROUP):
    datas += collect_data_files(entry.module.partition(".")[0], includes=["**/*.toml"])
