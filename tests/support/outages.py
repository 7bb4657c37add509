"""Every way in which a call can get no response, staged on loopback."""

import socket
import ssl
import urllib.request
from contextlib import contextmanager, suppress
from importlib import import_module

from .callers import _aws_session
from .clients import resolved
from .server import DROP, RESET, Raw, Reply, Server

#: The limit for a call that is meant to time out.
BRIEF = 0.05
NO_SUCH_HOST = "vendor.invalid"


def without_dns(monkeypatch):
    resolve = socket.getaddrinfo

    def getaddrinfo(host, *arguments, **options):
        if host != "127.0.0.1":
            raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
        return resolve(host, *arguments, **options)

    monkeypatch.setattr(socket, "getaddrinfo", getaddrinfo)
    with suppress(ImportError):  # With aiodns, it would ask a name server itself.
        threaded = import_module("aiohttp").ThreadedResolver
        monkeypatch.setattr("aiohttp.connector.DefaultResolver", threaded)


@contextmanager
def unanswered_port(is_full):
    """Nobody accepts. The system does so until the backlog is full, and then ignores the caller."""
    listener = socket.create_server(("127.0.0.1", 0), backlog=0 if is_full else 16)
    with listener, socket.socket() as filler:
        if is_full:
            filler.connect(listener.getsockname())
        yield f"127.0.0.1:{listener.getsockname()[1]}"


class Blunt(Server):
    """Answers whatever comes first with these bytes, and hangs up."""

    def __init__(self, answer):
        self._answer = answer
        super().__init__()

    def converse(self, connection, number):
        connection.recv(65536)
        connection.sendall(self._answer)


@contextmanager
def staged(outage, server, tls_server, closed_port):
    """Gives the URL to call, and the options for `call`."""
    replies = {"stall": server.stall, "drop": DROP, "reset": RESET, "nonsense": b"nonsense\r\n\r\n"}
    tunnelled = f"https://{NO_SUCH_HOST}"
    if outage in replies:
        server.script(Raw(replies[outage]))
        yield server.url, {"timeout": 4 * BRIEF} if outage == "stall" else {}
    elif outage in ("full backlog", "stalled handshake"):
        with unanswered_port(is_full=outage == "full backlog") as host:
            yield f"http{'s' * ('handshake' in outage)}://{host}", {"timeout": BRIEF}
    elif outage in ("no tls", "dropped handshake"):
        with Blunt(b"HTTP/1.1 400 Bad Request\r\n\r\n" * (outage == "no tls")) as blunt:
            yield f"https://{blunt.host}", {}
    elif outage == "proxy refuses":
        server.script(Reply(407, b"", {"Proxy-Authenticate": "Basic"}))
        yield tunnelled, {"proxy": server.url}
    elif outage.startswith("proxy answers"):
        server.script(Reply(int(outage[-3:])))
        yield tunnelled, {"proxy": server.url}
    elif outage == "proxy is down":
        yield tunnelled, {"proxy": closed_port}
    elif outage == "plain proxy is down":
        yield f"http://{NO_SUCH_HOST}", {"proxy": closed_port}
    else:
        urls = {"dns": f"http://{NO_SUCH_HOST}", "refused": closed_port}
        yield urls.get(outage, tls_server.url), {}


async def call(caller, url, timeout=10, proxy=None):
    """One POST, from a new client that trusts nobody and has no retries."""
    module, context = import_module(caller.name), ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    proxies = {"http": proxy, "https": proxy} if proxy else {}
    if caller.name == "requests":
        module.post(url, timeout=timeout, proxies=proxies)
    elif caller.name == "aiohttp":
        limits = module.ClientTimeout(sock_connect=timeout, sock_read=timeout)
        session = module.ClientSession(timeout=limits)
        async with session, session.post(url, proxy=proxy, ssl=context) as response:
            await response.read()
    elif caller.name == "urllib3":
        options = {"ssl_context": context, "retries": False}
        context.check_hostname = False
        pools = module.ProxyManager(proxy, **options) if proxy else module.PoolManager(**options)
        with pools:
            pools.urlopen("POST", url, timeout=timeout)
    elif caller.name == "urllib":
        handlers = (
            urllib.request.ProxyHandler(proxies),
            urllib.request.HTTPSHandler(context=context),
        )
        with urllib.request.build_opener(*handlers).open(url, b"", timeout) as response:
            response.read()
    elif "botocore" in caller.name:
        await _call_aws(caller, url, timeout, proxies)
    else:
        client = caller.http.new(proxy=proxy)
        try:
            await resolved(client.post(url, timeout=timeout))
        finally:
            await caller.close(client)


async def _call_aws(caller, url, timeout, proxies):
    config = import_module("botocore.config").Config(
        retries={"total_max_attempts": 1},
        connect_timeout=timeout,
        read_timeout=timeout,
        proxies=proxies,
    )
    keys = {"aws_access_key_id": "dummy", "aws_secret_access_key": "dummy"}
    client = _aws_session(caller.name).create_client(
        "dynamodb", "us-east-1", endpoint_url=url, config=config, **keys
    )
    if caller.name == "aiobotocore":
        async with client as entered:
            await entered.list_tables()
    else:
        try:
            client.list_tables()
        finally:
            client.close()
