"""The table of client libraries. To add one, write its `Client` and give it a row here.

This module imports none of them, nor our modules for them: those come in with their library.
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

#: SDKs that make HTTP spans themselves and send through one of the libraries above: the module
#: that makes the span, and ours whose `hooks()` pass it down.
SPAN_MAKERS = {"azure.core.pipeline.policies": "azure"}


@cache
def client_named(name: str) -> Client[Any]:
    """This imports the library, if nobody has."""
    module, _, kind = LIBRARIES[name].client.partition(":")
    client: Client[Any] = getattr(import_module(f".{module}", __name__), kind)(LIBRARIES[name])
    return client


def client_of_response(response: object) -> Client[Any] | None:
    found = (library for library in _TABLE if _is_instance(response, library.responses))
    return next((client_named(library.name) for library in found), None)


def client_of_exception(exception: BaseException) -> Client[Any] | None:
    """The client whose library defines the exception's class, or one that it derives from."""
    packages = (cls.__module__.partition(".")[0] for cls in type(exception).__mro__)
    return next((client_named(name) for name in packages if name in LIBRARIES), None)


def client_that_raised(exception: BaseException) -> Client[Any] | None:
    """Also for a built-in exception, which is what urllib and aiohttp's total timeout raise.

    Only its traceback tells that from a database's, or from the application's own time limit.
    """
    if (client := client_of_exception(exception)) is not None:
        return client
    modules = [frame.f_globals.get("__name__") for frame, _ in walk_tb(exception.__traceback__)]
    if modules[-1:] == ["aiohttp.helpers"]:
        return client_named("aiohttp")
    return client_named("urllib") if "http.client" in modules else None


def library_of_session(session: object) -> Library | None:
    return next((library for library in _TABLE if _is_instance(session, library.sessions)), None)


def observing_hooks(library: Library) -> list[Patch]:
    return [] if _is_alias(library.name) else client_named(library.name).hooks()


def retry_hooks(library: Library) -> list[Patch]:
    support = None if _is_alias(library.name) else client_named(library.name).retry
    return [] if support is None else support.hooks()


def exclusion_hooks(library: Library) -> list[Patch]:
    return [] if _is_alias(library.name) else client_named(library.name).exclusion_hooks()


def span_maker_hooks(module: str) -> list[Patch]:
    hooks: list[Patch] = import_module(f".{SPAN_MAKERS[module]}", __name__).hooks()
    return hooks


def keep_retry_hooks(name: str) -> None:
    """Retries that code asks for work with the instrumentor off, so their hooks stay for good."""
    for patch in retry_hooks(LIBRARIES[name]):
        patch.keep()


def is_installed(module: str) -> bool:
    """Whether a module could be imported. Only its parent packages are imported to find out."""
    try:
        return sys.modules.get(module) is not None or find_spec(module) is not None
    except (ImportError, ValueError):
        return False


def _is_instance(value: object, classes: tuple[str, ...]) -> bool:
    """Imports nothing: whichever library made the value is loaded already."""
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
    """An application can have httpx2 answer to the name of httpx. Its own row then serves."""
    return getattr(sys.modules.get(module), "__name__", module) != module
