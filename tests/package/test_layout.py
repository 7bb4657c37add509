"""Only `_clients/` knows a client library, the rest uses its table, and no import loops."""

import ast
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import otel_errenvelope
from otel_errenvelope._clients import LIBRARIES

PACKAGE = Path(otel_errenvelope.__file__).parent
CLIENTS = "otel_errenvelope._clients"
# Of the standard library's urllib, only these modules send anything.
CLIENT_LIBRARIES = {
    *LIBRARIES,
    "urllib.request",
    "urllib.error",
    "http.client",
    "httpcore",
    "azure",
}
CLIENT_LIBRARIES.remove("urllib")


def name_of(file):
    return ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
        ".__init__"
    )


FILES = {name_of(file): file for file in PACKAGE.rglob("*.py") if "-" not in file.name}


def imports_of(name):
    """All of them: those inside functions, and those for the type checker, too."""
    package = name if FILES[name].stem == "__init__" else name.rpartition(".")[0]
    for node in ast.walk(ast.parse(FILES[name].read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                inner = f"{source}.{alias.name}"
                yield inner if inner in FILES or source not in FILES else source


IMPORTS = {name: set(imports_of(name)) for name in FILES}
OUTSIDE = {name: found for name, found in IMPORTS.items() if not name.startswith(CLIENTS)}


def test_nothing_else_imports_a_client_library():
    assert [
        (name, imported)
        for name, found in OUTSIDE.items()
        for imported in found
        if any(f"{imported}.".startswith(f"{library}.") for library in CLIENT_LIBRARIES)
        # This command makes calls of its own, and hooks nothing.
        and name != "otel_errenvelope._cli.report.jaeger"
    ] == []


def test_clients_are_reached_only_through_the_table():
    found = {name for name in OUTSIDE if any(i.startswith(f"{CLIENTS}.") for i in OUTSIDE[name])}
    assert found == {"otel_errenvelope"}  # It exports the adapter and the transports.


def test_no_module_imports_itself_in_the_end():
    TopologicalSorter({name: found & FILES.keys() for name, found in IMPORTS.items()}).prepare()
    assert "otel_errenvelope._retry.loop" in IMPORTS[f"{CLIENTS}.httpx.retry"]


def test_no_folder_does_either_and_observing_knows_nothing_of_retrying():
    parts = {}
    for name, found in IMPORTS.items():
        if "." in name:
            inner = {each.split(".")[1] for each in found & FILES.keys() if "." in each}
            parts.setdefault(name.split(".")[1], set()).update(inner - {name.split(".")[1]})
    TopologicalSorter(parts).prepare()
    assert "_retry" not in parts["_observing"]
