"""What a user's profile says outranks every built-in profile and every general rule."""

import dataclasses

import pytest

from otel_errenvelope import decode, error_of
from otel_errenvelope._profiles import built_in
from tests.profiles.test_resending import Calls
from tests.support import vendors as at
from tests.support.retrying import retrying
from tests.support.server import Reply
from tests.support.telemetry import ours
from tests.support.vendors import read, verdict
from tests.telemetry.test_rate_limits import readings

CHALLENGE = {"cf-mitigated": "challenge"}
BULK = {"errors": True, "items": [{"index": {"status": 400, "error": {"type": "bad"}}}, {"a": {}}]}


@pytest.fixture
def install(tmp_path, telemetry):
    def install(hosts=None, **files):
        for name, text in files.items():
            base = f'extends = "{name}"' if name in built_in.PROFILES else ""
            (tmp_path / f"{name}.toml").write_text(f"format = 1\n{base}\n{text}")
        telemetry.instrument(profiles=tmp_path, hosts=hosts)

    return install


@pytest.mark.parametrize("name", built_in.PROFILES)
def test_a_code_beats_each_built_in_rule(install, name):
    text = 'code = "mine"\nmessage = "words"\n[codes]\n'
    rules = built_in.PROFILES[name].rules
    codes = {"any", *(code for rule in rules for code in rule.codes)}
    install({"a.test": name}, **{name: text + "\n".join(f'"{c}" = "declined"' for c in codes)})
    for rule in rules:
        code, status = (*rule.codes, "any")[0], max((400, *rule.statuses))
        error = read("https://a.test", status, {"mine": code, "words": " ".join(rule.phrases)})
        assert verdict(error) == (code, "declined", False)


def test_so_it_does_through_a_chain_whose_own_rules_still_go_before_its_codes(install):
    install(
        team='extends = "firm"\nhosts = "a.test"\n[codes]\nA = "quota"',
        firm='extends = "aws"\n[codes]\nKMSAccessDeniedException = { retryable = true }\n'
        '[[rules]]\ncode = "A"\ncategory = "billing"',
    )
    error = read("https://a.test", 502, {"__type": "KMSAccessDeniedException"})
    assert (error.category, error.retryable) == ("unavailable", True)
    assert read("https://a.test", 400, {"__type": "A"}).category == "billing"
    assert read("https://a.test", 502, {"__type": "KMSDisabledException"}).retryable is False


@pytest.mark.parametrize(
    ("ruling", "message", "headers", "expected"),
    [
        ('"rate_limit"', "Limit 60, Requested 70", {}, ("rate_limit", True)),
        ('"rate_limit"', "limit: 0", {}, ("rate_limit", True)),
        ("{ retryable = false }", "", {"x-should-retry": "true"}, ("rate_limit", False)),
        ("{ retryable = true }", "", {"x-should-retry": "false"}, ("rate_limit", True)),
        # A category alone leaves the vendor free to say that this one will not pass soon.
        ('"rate_limit"', "", {"x-should-retry": "false"}, ("rate_limit", False)),
        ('"rate_limit"', "", {"retry-after": "86400"}, ("rate_limit", False)),
    ],
)
def test_a_code_beats_the_general_rules(install, ruling, message, headers, expected):
    install(acme=f'hosts = "a.test"\n[codes]\nmine = {ruling}')
    error = read("https://a.test", 429, {"code": "mine", "message": message}, headers)
    assert (error.category, error.retryable) == expected


def test_a_wait_in_seconds_beats_a_built_in_one_in_milliseconds(install):
    install(aws='retry_after = "pause"')
    assert read(at.AWS, 503, {"pause": 7}, {"x-amz-retry-after": "10"}).retry_after == 7


def test_a_broad_code_that_the_user_lists_is_not_narrowed(install):
    install(google='[codes]\nINVALID_ARGUMENT = "conflict"')
    details = [{"errors": [{"errorCode": {"requestError": "EXPIRED_PAGE_TOKEN"}}]}]
    error = read(at.GOOGLE, 400, {"error": {"status": "INVALID_ARGUMENT", "details": details}})
    assert verdict(error) == ("INVALID_ARGUMENT", "conflict", False)


async def test_a_rate_limit_replaces_the_built_in_one_of_its_header(
    http, server, telemetry, install
):
    text = '[[rate_limits]]\nname = "bucket"\nused = "x-shopify-shop-api-call-limit"'
    install({server.host: "shopify"}, shopify=text)
    server.script(Reply(headers={"x-shopify-shop-api-call-limit": "38/40"}))
    await http.get(server.url)
    assert readings(telemetry) == {"bucket": (2, 40)}


def test_a_host_beats_a_built_in_exception(install):
    install(aws='hosts = "mine.execute-api.eu-west-1.amazonaws.com"')
    urls = [f"https://{name}.execute-api.eu-west-1.amazonaws.com" for name in ("mine", "other")]
    assert [read(url, 400).vendor for url in urls] == ["aws", None]


@pytest.mark.parametrize(("when", "is_mine"), [("errors", True), ("fatal", False)])
async def test_success_errors_go_before_a_built_in_batch(
    http, server, telemetry, install, when, is_mine
):
    rule = f'[[success_errors]]\nroutes = "POST */_bulk"\nwhen = "{when}"'
    install({server.host: "elasticsearch"}, elasticsearch=rule)
    server.script(Reply(200, BULK))
    await http.post(f"{server.url}/_bulk")
    span = telemetry.span()
    assert span.status.is_ok is not is_mine
    assert ours(span).get("errenvelope.batch.failed") == (None if is_mine else 1)
    assert read(f"{server.url}/_bulk", 200, BULK).code == (None if is_mine else "bad")


def test_a_rule_beats_the_category_of_a_built_in_batch(install):
    body = '{"UnprocessedItems": {"t": [{"a": 1}]}}'
    install(aws='[[rules]]\nstatus = 200\ncategory = "quota"')
    assert decode(200, {}, body, url=at.AWS).category == "quota"


def as_unavailable(error, headers, document):
    if "cf-mitigated" in headers:
        return dataclasses.replace(error, category="unavailable", retryable=True)
    return None


@pytest.mark.parametrize(
    "text",
    [
        '[[rules]]\nwhere = { "header:cf-mitigated" = "challenge" }\ncategory = "unavailable"',
        '[[rules]]\nstatus = 403\ncategory = "unavailable"',
        '[codes]\nchallenge = "unavailable"',
        f'hook = "{__name__}:as_unavailable"',
    ],
    ids=["header", "status", "code", "hook"],
)
async def test_a_block_is_judged_by_the_user(http, server, telemetry, install, waits, text):
    install({server.host: "acme"}, acme=text)
    retrying(http)
    server.script(Reply(403, b"", CHALLENGE), Reply(), Reply(403, b"", CHALLENGE))
    await http.get(server.url)
    error = error_of(await http.post(server.url))
    assert len(server.received) == 2 + 1
    assert (*verdict(error), error.fault) == ("challenge", "unavailable", True, "network")


def test_a_block_has_the_code_that_the_user_locates_and_lists(install):
    install(acme='hosts = "a.test"\ncode = "header:x-why"\n[codes]\ngeo = "billing"')
    error = read("https://a.test", 403, "", {**CHALLENGE, "x-why": "geo"})
    assert verdict(error) == ("geo", "billing", False)


def test_a_block_is_expected_only_by_a_rule_that_names_it(install):
    rules = (
        '[[rules]]\nstatus = 403\nexpected = true\n[[rules]]\ncode = "challenge"\nexpected = true'
    )
    install(acme=f'hosts = "a.test"\n{rules}')
    assert read("https://a.test", 403, "", CHALLENGE).fault == "none"
    assert read("https://a.test", 403, "error code: 1020").fault == "network"


def test_the_built_in_part_still_has_no_say_on_a_block(install):
    install(azure="")
    assert read(at.GRAPH, 509).category == "rate_limit"
    assert read(at.GRAPH, 509, "", CHALLENGE).category == "permission"


ES = "a.eu-west-1.es.amazonaws.com"


REFUSAL = 'refusals = { routes = "%s", status = 429 }'


@pytest.mark.parametrize(
    ("name", "text", "call", "status", "is_resent"),
    [
        # 0.3 did not resend these writes, and a wide route of the user's does not name them.
        ("aws", 'read_only_routes = "PUT /jobs/*"', "PUT iot.a.amazonaws.com/jobs/1", 500, False),
        ("aws", 'read_only_routes = "GET /*"', "GET sqs.a.amazonaws.com/?Action=Send", 500, False),
        ("elasticsearch", 'read_only_routes = "POST /*"', f"POST {ES}/_bulk", 503, False),
        ("elasticsearch", 'read_only_routes = "POST /logs/*"', f"POST {ES}/logs/_bulk", 503, False),
        ("elasticsearch", REFUSAL % "/*", f"POST {ES}/_reindex", 429, False),
        ("elasticsearch", 'read_only_routes = "POST /*"', f"POST {ES}/a/_doc", 503, True),
        ("elasticsearch", 'read_only_routes = "POST */_bulk"', f"POST {ES}/_bulk", 503, True),
        ("aws", 'unsafe_routes = "GET /*"', "GET sqs.a.amazonaws.com/?Action=GetIt", 500, False),
        ("aws", 'idempotency_routes = "POST /a"', "POST sqs.a.amazonaws.com/a", 500, True),
        ("aws", 'idempotency_routes = "POST /a"', "POST sqs.a.amazonaws.com/b", 500, False),
        ("elasticsearch", "", f"POST {ES}/_reindex", 429, False),
        ("elasticsearch", REFUSAL % "/_reindex", f"POST {ES}/_reindex", 429, True),
        ("elasticsearch", 'unsafe_when_refused_routes = "/*"', f"POST {ES}/a/_search", 429, False),
    ],
)
def test_resend_rules(install, name, text, call, status, is_resent):
    install(**{name: f"[resend]\n{text}"})
    assert Calls(call, status).was_resent is is_resent


@pytest.mark.parametrize(("route", "sent"), [("POST /graphql", 1), ("POST /other", 2)])
async def test_an_unsafe_route_beats_a_graphql_query(http, server, install, waits, route, sent):
    install({server.host: "acme"}, acme=f'[resend]\nunsafe_routes = "{route}"')
    retrying(http)
    server.script(Reply(503), Reply())
    await http.post(f"{server.url}/graphql", content=b'{"query": "{ a }"}')
    assert len(server.received) == sent
