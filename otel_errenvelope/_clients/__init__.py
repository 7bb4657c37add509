"""The table of client libraries. To add one, write its `Client` and give it a row here.

This module imports no library. Each `Client` is imported only once its library is needed.
"""

from __future__ import annotations

import sys
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from traceback import walk_tb
from typing import Any

from .._client_interface import Client, Library
from .._patching import Patch

_TABLE = (
    Library(
        "requests",
        "requests.observe:RequestsClient",
        responses=("requests:Response",),
        sessions=("requests:Session",),
        sends_through=("urllib3",),
        stock_package="requests",
        stock_class="RequestsInstrumentor",
        entry_point="requests",
        excluded_urls="REQUESTS",
        span_covers_resends=False,
    ),
    *(
        Library(
            name,
            "httpx.observe:HttpxClient",
            responses=(f"{name}:Response",),
            sessions=(f"{name}:Client", f"{name}:AsyncClient"),
            # A transport can be built on anything. Vendors' SDKs have some on aiohttp.
            sends_through=("aiohttp", "urllib3", "urllib"),
            stock_package="httpx",
            stock_class=stock_class,
            entry_point=name,
            excluded_urls="HTTPX",
            suppresses=False,
            span_covers_resends=False,
        )
        for name, stock_class in [
            ("httpx", "HTTPXClientInstrumentor"),
            ("httpx2", "HTTPX2ClientInstrumentor"),
        ]
    ),
    Library(
        "aiohttp",
        "aiohttp.observe:AiohttpClient",
        responses=("aiohttp:ClientResponse",),
        sessions=("aiohttp:ClientSession",),
        stock_package="aiohttp_client",
        stock_class="AioHttpClientInstrumentor",
        entry_point="aiohttp-client",
        excluded_urls="AIOHTTP_CLIENT",
        suppresses=False,
    ),
    Library(
        "urllib3",
        "urllib3:Urllib3Client",
        responses=("urllib3:HTTPResponse",),
        is_incidental=True,
        stock_package="urllib3",
        stock_class="URLLib3Instrumentor",
        entry_point="urllib3",
        excluded_urls="URLLIB3",
    ),
    Library(
        "urllib",
        "urllib:UrllibClient",
        responses=("urllib.error:HTTPError", "http.client:HTTPResponse"),
        # Nearly every process imports urllib, so its hooks wait for a sign that it is traced.
        hooked_with="opentelemetry.instrumentation.urllib",
        is_incidental=True,
        stock_package="urllib",
        stock_class="URLLibInstrumentor",
        entry_point="urllib",
        excluded_urls="URLLIB",
    ),
    *(
        Library(
            name,
            f"botocore:{client}",
            hooked_with=f"{name}.endpoint",
            stock_package="botocore",
            stock_class=stock_class,
            entry_point=name,
            propagates=False,
        )
        for name, client, stock_class in [
            ("botocore", "BotocoreClient", "BotocoreInstrumentor"),
            ("aiobotocore", "AiobotocoreClient", "AiobotocoreInstrumentor"),
        ]
    ),
)
LIBRARIES = {library.name: library for library in _TABLE}

#: SDKs that make their own HTTP spans and send through a library above. Each entry maps the SDK's
#: module that makes the span to our module whose `hooks()` pass that span to the library's hooks.
SPAN_MAKERS = {"azure.core.pipeline.policies": "azure"}


@cache
def client_named(name: str) -> Client[Any]:
    """Return the one `Client` for a library, importing the library if necessary."""
    module, _, kind = LIBRARIES[name].client.partition(":")
    client: Client[Any] = getattr(import_module(f".{module}", __name__), kind)(LIBRARIES[name])
    return client


def client_of_response(response: object) -> Client[Any] | None:
    """Return the `Client` of the library that made a response, or None."""
    found = (library for library in _TABLE if _is_instance(response, library.responses))
    return next((client_named(library.name) for library in found), None)


def client_of_exception(exception: BaseException) -> Client[Any] | None:
    """Return the `Client` whose library defines the exception's class or one of its bases."""
    packages = (cls.__module__.partition(".")[0] for cls in type(exception).__mro__)
    return next((client_named(name) for name in packages if name in LIBRARIES), None)


def client_that_raised(exception: BaseException) -> Client[Any] | None:
    """Return the `Client` whose library raised an exception, even a built-in one, or None.

    urllib and aiohttp's total timeout raise built-in exceptions. Only the traceback distinguishes
    those from a database's, or from the application's own time limit.
    """
    if (client := client_of_exception(exception)) is not None:
        return client
    modules = [frame.f_globals.get("__name__") for frame, _ in walk_tb(exception.__traceback__)]
    if modules[-1:] == ["aiohttp.helpers"]:
        return client_named("aiohttp")
    return client_named("urllib") if "http.client" in modules else None


def library_of_session(session: object) -> Library | None:
    """Return the table's row for a session or client that `with_retries()` accepts, or None."""
    return next((library for library in _TABLE if _is_instance(session, library.sessions)), None)


def observing_hooks(library: Library) -> list[Patch]:
    """Return the patches, not yet installed, that record the outcomes of a library's calls."""
    return [] if _is_alias(library.name) else client_named(library.name).hooks()


def retry_hooks(library: Library) -> list[Patch]:
    """Return the patches, not yet installed, that retry a library's calls, if it has any."""
    support = None if _is_alias(library.name) else client_named(library.name).retry
    return [] if support is None else support.hooks()


def exclusion_hooks(library: Library) -> list[Patch]:
    """Return the patches that keep a library's excluded calls untraced in lower libraries."""
    return [] if _is_alias(library.name) else client_named(library.name).exclusion_hooks()


def span_maker_hooks(module: str) -> list[Patch]:
    """Return the patches for an SDK's module that is listed in `SPAN_MAKERS`."""
    hooks: list[Patch] = import_module(f".{SPAN_MAKERS[module]}", __name__).hooks()
    return hooks


def keep_retry_hooks(name: str) -> None:
    """Install a library's retry hooks for good: explicit retries work without the instrumentor."""
    for patch in retry_hooks(LIBRARIES[name]):
        patch.keep()


def is_installed(module: str) -> bool:
    """Return True if a module could be imported. Only its parent packages are imported."""
    try:
        return sys.modules.get(module) is not None or find_spec(module) is not None
    except (ImportError, ValueError):
        return False


def _is_instance(value: object, classes: tuple[str, ...]) -> bool:
    """Return True if `value` is an instance of one of the classes, given as "module:Class".

    Nothing is imported, since the library that made the value is loaded already.
    """
    for module, _, name in (each.partition(":") for each in classes):
        exported = getattr(sys.modules.get(module), name, None)
        if isinstance(exported, type) and not _is_alias(module):
            # An older stock instrumentor puts a subclass in the place of the library's own.
            package = module.partition(".")[0]
            own = (cls for cls in exported.__mro__ if cls.__module__.partition(".")[0] == package)
            if isinstance(value, next(own, exported)):
                return True
    return False


def _is_alias(module: str) -> bool:
    """Return True if another module is loaded under this name, as httpx2 may be under httpx's.

    The table's row for the real module then applies.
    """
    return getattr(sys.modules.get(module), "__name__", module) != module
