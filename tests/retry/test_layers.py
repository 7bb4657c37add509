"""Retries beside adapters, transports and auth handlers that do things of their own."""

import copy
import gc
import pickle

import pytest

import otel_errenvelope
from otel_errenvelope import RetryBudget, RetryPolicy, with_retries
from tests.support.clients import HTTPX_KINDS, LIBRARIES, only_requests, resolved
from tests.support.retrying import reasons, retrying
from tests.support.server import Reply, failure

pytestmark = pytest.mark.usefixtures("waits")
sync_httpx = pytest.mark.parametrize(
    "http", [k for k in HTTPX_KINDS if "-" not in k], indirect=True
)
sync = pytest.mark.parametrize("http", LIBRARIES, indirect=True)


class Layer:
    """An adapter or a transport around another."""

    def __init__(self, inner, before=lambda request: request, after=lambda response: response):
        self.inner, self.before, self.after = inner, before, after

    def send(self, request, **options):
        return self.after(self.inner.send(self.before(request), **options))

    def handle_request(self, request):
        return self.after(self.inner.handle_request(self.before(request)))

    def close(self):
        self.inner.close()


def client_with(http, sender):
    if not http.is_requests:
        return http.new(transport=sender)
    http.new().mount("http://", sender)
    return http.client


def plain(http):
    return http.module.adapters.HTTPAdapter() if http.is_requests else http.transport()


@only_requests
@pytest.mark.parametrize("wrapped", [False, True])
async def test_we_do_not_stack_on_urllib3(http, server, wrapped):
    from urllib3 import Retry

    retry = Retry(1, status_forcelist=[503], raise_on_status=False)
    theirs = http.module.adapters.HTTPAdapter(max_retries=retry)
    client_with(http, Layer(theirs) if wrapped else theirs)
    gave_up = retrying(http, retry_sdk_calls=True)
    server.script(Reply(503))
    await http.get(server.url)
    assert (len(server.received), reasons(gave_up)) == (2, ["sdk_retries"])


@pytest.mark.parametrize("http", [k for k in HTTPX_KINDS if k == "httpx"], indirect=True)
@pytest.mark.parametrize("where", ["beneath", "wrapped", "above"])
async def test_we_do_not_stack_on_httpx_retries(http, server, where):
    module = pytest.importorskip("httpx_retries")
    inner = otel_errenvelope.RetryTransport(plain(http)) if where == "above" else plain(http)
    theirs = module.RetryTransport(inner, module.Retry(total=1))
    client_with(http, Layer(theirs) if where == "wrapped" else theirs)
    if where != "above":
        retrying(http)
    server.script(Reply(503))
    await http.get(server.url)
    assert len(server.received) == 2


@sync
async def test_a_mounted_policy_beats_the_setting_under_a_rewriting_layer(http, server, telemetry):
    def rewrite(request):
        if http.is_requests:
            return http.module.Request("GET", f"{server.url}/rewritten").prepare()
        return http.module.Request("GET", f"{server.url}/rewritten")

    kind = otel_errenvelope.RetryAdapter if http.is_requests else otel_errenvelope.RetryTransport
    client_with(http, Layer(kind(policy=RetryPolicy(2)), rewrite))
    telemetry.instrument(retry="*")
    server.script(Reply(503))
    await http.get(server.url)
    assert len(server.received) == 2


@sync
async def test_a_layers_own_call_keeps_its_own_retries(http, server):
    def fetch_token(request):
        tokens.get(f"{server.url}/token").raise_for_status()
        return request

    tokens = with_retries(http.new())
    with_retries(client_with(http, Layer(plain(http), fetch_token)))
    server.script(Reply(503), Reply())
    await http.get(server.url)
    assert [request.target for request in server.received] == ["/token", "/token", "/"]


@sync_httpx
async def test_a_rebuilt_response_is_judged_once(http, server, telemetry, waits):
    def rebuild(old):
        return http.module.Response(old.status_code, headers=old.headers, stream=old.stream)

    telemetry.instrument()
    client_with(http, Layer(plain(http), after=rebuild))
    with_retries(http.client, RetryPolicy(budget=RetryBudget(2, 0)))
    server.script(failure(503), failure(503), Reply())
    assert (await http.get(server.url)).status_code == 200
    delays = [span.attributes["errenvelope.retry.delay_ms"] for span in telemetry.spans()[:2]]
    assert delays == [round(wait * 1000) for wait in waits]
    assert telemetry.total("errenvelope.resends") == telemetry.total("errenvelope.errors") == 2


@only_requests
@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
async def test_digest_auth(http, server, telemetry, order):
    telemetry.instrument(retry="*")
    failures = [failure(401, WWW_Authenticate='Digest realm="r", nonce="n"'), failure(503)]
    server.script(*(failures[index] for index in order), Reply())
    response = await http.get(server.url, auth=http.module.auth.HTTPDigestAuth("me", "pw"))
    last = telemetry.spans()[-1].attributes
    assert (response.status_code, last["http.request.resend_count"]) == (200, 1)
    assert "error.code" not in last


@only_requests
async def test_the_setting_does_not_show_in_get_adapter(http, server, telemetry):
    telemetry.instrument(retry="*")
    assert http.client.get_adapter(server.url) is http.client.adapters["http://"]


@only_requests
async def test_an_override_on_the_session_stays_in_force(http, server):
    used = []
    adapter = Layer(plain(http), lambda request: used.append(1) or request)
    http.client.get_adapter = lambda url: adapter
    with_retries(with_retries(http.client))
    server.script(Reply(503), Reply())
    await http.get(server.url)
    adapter.close()
    assert len(used) == 2


@only_requests
async def test_a_session_that_pickles_all_of_itself_keeps_retrying(http, server, monkeypatch):
    monkeypatch.setattr(http.module.Session, "__getstate__", lambda session: vars(session))
    server.script(Reply(503), Reply())
    with pickle.loads(pickle.dumps(with_retries(http.module.Session()))) as session:
        assert session.get(server.url).status_code == 200


@sync_httpx
async def test_a_shallow_copy_outlives_its_original(http, server):
    with copy.copy(with_retries(http.module.Client(transport=plain(http)))) as client:
        gc.collect()
        server.script(Reply(503), Reply())
        assert client.get(server.url).status_code == 200


async def test_a_resend_after_a_challenge_keeps_the_key_of_an_attempt_that_may_have_run(
    http, server, telemetry
):
    telemetry.instrument(hosts={server.host: "stripe"}, retry="*")
    challenge = failure(401, WWW_Authenticate='Digest realm="r", nonce="n"')
    server.script(Reply(500), challenge, Reply())
    digest = http.module.auth.HTTPDigestAuth if http.is_requests else http.module.DigestAuth
    client = http.new(auth=digest("me", "pw"))
    assert (await resolved(client.post(f"{server.url}/v1/charges"))).status_code == 200
    first, *later = [request.headers["Idempotency-Key"] for request in server.received]
    assert (len(first), later) == (36, [first, first])


@only_requests
async def test_a_hook_that_changes_the_status_is_believed(http, server, telemetry):
    telemetry.instrument(retry="*")
    server.script(failure(404))
    hooks = {"response": lambda response, **_: setattr(response, "status_code", 403)}
    await http.get(server.url, hooks=hooks)
    assert telemetry.span().attributes["errenvelope.category"] == "permission"
