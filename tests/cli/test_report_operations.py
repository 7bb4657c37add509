"""Operations, abandoned calls, percentiles, `--by` and `--until`."""

import time
from urllib.parse import parse_qs, urlsplit

import pytest
from opentelemetry.sdk.trace import Event

from tests.support.cli import cli as cli
from tests.support.exported_spans import (
    START,
    STRIPE,
    call,
    otlp,
    otlp_document,
    span,
    stream_failure,
    verdict,
)
from tests.support.exported_spans import data as data
from tests.support.exported_spans import rows as rows
from tests.support.server import Reply

ABANDONED = {"errenvelope.abandoned": True}
PYTHON = {"telemetry.sdk.language": "python"}


def attempt(status, resend=None, url=STRIPE, attributes=(), **options):
    return call(status, url, {"http.request.resend_count": resend, **dict(attributes)}, **options)


def outcome(row):
    return row["operations"], row["failed_operations"], row["abandoned"]


def groups(row):
    return {group["key"]: outcome(group) for group in row["groups"]}


def request(attributes=(), **options):
    return span(dict(attributes), kind="SERVER", **options)


@pytest.mark.parametrize("traces", [(1, 1, 1), (1, 2, 3)], ids=["one trace", "no parent"])
@pytest.mark.parametrize(
    ("last", "attributes", "expected", "retries"),
    [
        (200, {}, (1, 0, 0), [2, 1, {}, {}]),
        (503, {}, (1, 1, 0), [2, 0, {"sdk_gave_up": 1}, {}]),
        (404, verdict("not_found", fault="none"), (1, 0, 0), [2, 1, {}, {}]),
        (None, ABANDONED, (1, 0, 1), [2, 0, {}, {}]),
    ],
)
def test_an_operation_ends_as_its_last_attempt(rows, traces, last, attributes, expected, retries):
    row = rows(
        attempt(503, trace=traces[0]),
        attempt(503, 1, trace=traces[1], at=2),
        attempt(last, 2, attributes=attributes, trace=traces[2], at=4),
    )["stripe"]
    assert (outcome(row), row["calls"], [*row["retries"].values()]) == (expected, 3, retries)


def test_a_poller_that_fails_is_many_operations(rows):
    assert outcome(rows(*(call(503, at=n) for n in range(5)), call(at=5))["stripe"]) == (6, 5, 0)


@pytest.mark.parametrize(
    "unrelated",
    [
        call(500, f"{STRIPE}/other"),
        call(500, attributes={"http.request.method": "GET"}),
        call(500, service="other", trace=2),
        call(500, at=20),
        attempt(500, 1),
    ],
    ids=["path", "method", "service", "later", "not an earlier attempt"],
)
def test_a_resend_whose_first_attempt_is_missing_cancels_no_other_failure(rows, unrelated):
    assert outcome(rows(unrelated, attempt(200, 1, at=10))["stripe"]) == (2, 1, 0)


def test_a_resend_takes_the_failure_that_could_be_retried(rows, cli):
    spans = [
        call(503, attributes={**verdict(code="busy"), "error.retryable": True}),
        call(401, attributes=verdict("authentication", "bad_key"), at=1, trace=2),
        attempt(200, 1, at=2, trace=3),
    ]
    errors = rows(*spans)["stripe"]["errors"]
    assert {each["code"]: each["failed_operations"] for each in errors} == {"busy": 0, "bad_key": 1}
    assert cli("report", stdin=otlp(spans))[1].splitlines()[4].split()[7] == "ours"


def test_our_loop_may_have_masked_the_url_of_an_earlier_attempt(rows):
    first = call(503, f"{STRIPE}/***", {"errenvelope.retry.delay_ms": 500})
    assert outcome(rows(first, attempt(200, 1, f"{STRIPE}/ch_1", at=2))["stripe"]) == (1, 0, 0)


def test_an_sdks_span_around_all_attempts_is_no_further_operation(rows):
    """anthropic's own span has the method, the URL and `resend_count` too."""
    around = attempt(200, 1, state="OK", ms=3000)
    row = rows(around, call(503, parent=around), attempt(200, 1, parent=around, at=2))["stripe"]
    assert (outcome(row), row["calls"], row["retries"]["recovered"]) == ((1, 0, 0), 2, 1)


def test_a_redirect_is_no_resend(rows):
    """The HTTP semantic conventions count redirects in `resend_count`, and OkHttp's spans do."""
    row = rows(call(500), call(302, f"{STRIPE}/old", at=2), attempt(200, 1, at=3))["stripe"]
    assert (outcome(row), row["retries"]["resends"]) == ((3, 1, 0), 0)


@pytest.mark.parametrize("name", ["retry_attempts", "http.request.resend_count"])
def test_botocores_span_is_one_operation(rows, name):
    aws = {"rpc.system": "aws-api", "rpc.service": "S3", "rpc.method": "GetObject"}
    failed = span({**aws, "http.status_code": 500}, state="ERROR")
    row = rows(failed, span({**aws, "http.status_code": 200, name: 2}, at=2))["aws"]
    assert (outcome(row), row["retries"]["resends"]) == ((2, 1, 0), 2)


@pytest.mark.parametrize("name", ["retry_attempts", "http.request.resend_count"])
def test_the_text_says_how_many_attempts_botocores_spans_hide(cli, name):
    aws = {"rpc.system": "aws-api", "http.status_code": 200, name: 2}
    spans = [span(aws), span(aws, at=1), attempt(503), attempt(200, 1, at=2)]
    assert cli("report", stdin=otlp(spans))[1].splitlines()[1] == (
        "Counting each attempt that has a span, 1 of 4 calls failed; "
        "an SDK made 4 more attempts without one."
    )


CANCELLED = Event("exception", {"exception.type": "asyncio.exceptions.CancelledError"})


@pytest.mark.parametrize(
    ("one", "expected"),
    [
        (call(None, attributes=ABANDONED), (1, 0, 1)),
        (call(None, attributes=ABANDONED, state="UNSET"), (1, 0, 1)),
        # As recorded with 0.3: by aiohttp in both semantic conventions, and by httpx.
        (call(None, attributes={"error.type": "CancelledError"}), (1, 0, 1)),
        (call(None, events=[CANCELLED]), (1, 0, 1)),
        (call(None, state="UNSET", resource=PYTHON), (1, 0, 1)),
        # aiohttp's own total timeout is a cancellation too, but it has a verdict.
        (call(None, attributes=verdict(cause="timeout"), events=[CANCELLED]), (1, 1, 0)),
        # Zipkin's Brave records no status for a success.
        (call(None, state="UNSET"), (1, 0, 0)),
    ],
)
def test_abandoned_calls(rows, one, expected):
    row = rows(one)["stripe"]
    assert (outcome(row), row["calls"], row["failed"]) == (expected, 1, expected[1])


def test_a_call_that_is_abandoned_in_its_body(rows):
    began = call()
    body = span({**ABANDONED, "errenvelope.in_stream": True}, kind="INTERNAL", parent=began)
    assert outcome(rows(began, body)["stripe"]) == (1, 0, 1)


def test_the_text_leads_with_what_was_lost(cli):
    hung = [call(None, "https://api.openai.com/v1", ABANDONED, ms=30_000) for _ in range(2)]
    saved = [attempt(503), attempt(200, 1, at=2, ms=80)]
    lines = cli("report", stdin=otlp([*saved, *hung]))[1].splitlines()
    assert lines[0].startswith("0 of 3 operations failed and 2 were abandoned, from ")
    assert lines[1] == "Counting each attempt that has a span, 1 of 4 calls failed."
    assert lines[4].split() == ["openai", "2", "0", "0%", "2", "30.0", "s", "█"]
    assert lines[5].split()[:10] == ["stripe", "1", "0", "0%", "0", "1.0", "s", "1", "of", "1"]


@pytest.mark.parametrize(("count", "p95"), [(1, 10), (19, 190), (20, 190), (100, 950)])
def test_the_95th_percentile(rows, count, p95):
    assert rows(*(call(ms=10 * n) for n in range(1, count + 1)))["stripe"]["p95_ms"] == p95


def test_a_span_without_an_end_has_no_duration(data):
    [row] = data(otlp([call()]).replace("endTimeUnixNano", "other"))["vendors"]
    assert (row["calls"], row["p95_ms"]) == (1, None)


@pytest.mark.parametrize(("later", "shown"), [(90, "03:01:30"), (86400, "2026-12-02 03:00:00")])
def test_when_each_code_began(cli, later, shown):
    spans = [call(500, attributes=verdict(code=c), at=at) for c, at in [("a", 0), ("b", later)]]
    [line] = [each for each in cli("report", stdin=otlp(spans))[1].split("\n") if "500 b" in each]
    assert line.endswith(f"first at {shown}")


def test_by_endpoint(rows):
    spans = [call(500, f"{STRIPE}/{n}?key=secret", ms=70) for n in (1, 2)]
    row = rows(*spans, call(), options=["--by", "endpoint"])["stripe"]
    assert groups(row) == {"POST /v1/charges/***": (2, 2, 0), "POST /v1/charges": (1, 0, 0)}
    assert [group["p95_ms"] for group in row["groups"]] == [70, 1000]
    assert "groups" not in rows(*spans)["stripe"]


def test_a_key_is_the_spans_or_the_nearest_ancestors_or_the_resources(rows):
    resource = {"resource": {"tenant.id": "of the resource"}}
    far = request({"tenant.id": "far"})
    near = span({"tenant.id": "near"}, kind="INTERNAL", parent=far)
    between = span({}, kind="INTERNAL", parent=near, **resource)
    spans = [
        *(far, near, between),
        call(attributes={"tenant.id": "own"}, parent=between),
        call(500, parent=between, **resource),
        call(None, attributes=ABANDONED, parent=far),
        call(parent=far, trace=2, **resource),
        call(),
    ]
    assert groups(rows(*spans, options=["--by", "tenant.id"])["stripe"]) == {
        **dict.fromkeys(["own", "of the resource", None], (1, 0, 0)),
        "near": (1, 1, 0),
        "far": (1, 0, 1),
    }


def test_an_ancestor_that_is_left_out_still_gives_its_key(rows):
    early = request({"http.route": "/pay"}, service="gateway")
    options = ["--by", "http.route", "--service", "shop", "--since", "2026-12-01T03:00:05Z"]
    row = rows(early, call(parent=early, at=10), options=options)["stripe"]
    assert groups(row) == {"/pay": (1, 0, 0)}


def test_each_tenant_keeps_its_own_resends_and_streams(rows):
    a, b, c = (request({"tenant.id": name}) for name in "abc")
    began = call(parent=c)
    spans = [call(503, parent=a), call(503, parent=b, at=1), attempt(200, 1, parent=a, at=2)]
    row = rows(a, b, c, *spans, began, stream_failure(began), options=["--by", "tenant.id"])
    assert groups(row["stripe"]) == {"a": (1, 0, 0), "b": (1, 1, 0), "c": (1, 1, 0)}


def test_a_long_chain_of_parents_and_a_loop(data):
    chain = [request({"tenant.id": "root"})]
    for _ in range(2000):
        chain.append(call(url=f"{STRIPE}/{len(chain)}", parent=chain[-1]))
    first = span({}, kind="INTERNAL", id=10**9, parent=span({}, id=10**9 + 1))
    loop = [first, span({}, kind="INTERNAL", id=10**9 + 1, parent=first), call(parent=first)]
    [row] = data(otlp([*reversed(chain), *loop]), "--by", "tenant.id")["vendors"]
    assert groups(row) == {"root": (2000, 0, 0), None: (1, 0, 0)}


def test_a_key_stays_text(rows, cli):
    odd = "`<b>\x1b[2J\n# \ud800"
    spans = [call(500, attributes={"k": key}) for key in (7, "7", "007", False, 0, odd)]
    shown = "`<b>\\x1b[2J\\n# \\ud800"
    found = groups(rows(*spans, options=["--by", "k"])["stripe"])
    assert found == {"7": (2, 2, 0), **dict.fromkeys(["007", "false", "0", shown], (1, 1, 0))}
    assert f"\n  {shown}  " in cli("report", "--by", "k", stdin=otlp(spans))[1]
    markdown = cli("report", "--by", "k", "--support", "stripe", stdin=otlp(spans))[1]
    assert f"\n- `` {shown} ``: 1 of 1 operation failed" in markdown


def group_lines(cli, keys):
    spans = [call(attributes={"k": key}) for key in keys]
    text = cli("report", "--by", "k", stdin=otlp(spans))[1]
    return text.partition("stripe by k:\n")[2].partition("\n\n")[0].splitlines()[1:]


def test_a_key_cannot_pass_for_a_missing_key_or_for_the_rest(cli):
    lines = group_lines(cli, [None, "(none)", '"(none)"', "(3 more)"])
    shown = {line.split("  ")[1] for line in lines}
    assert shown == {"(none)", '"(none)"', '""(none)""', '"(3 more)"'}


def test_a_long_key_is_cut_in_the_table_and_whole_in_json(cli, rows):
    keys = [f"/start/{'x' * 200}/{end}" for end in "ab"]
    lines = group_lines(cli, [*keys, "short"])
    assert max(map(len, lines)) < 110
    cut = [f"/start/{'x' * 21}...{'x' * 26}/{end}" for end in "ab"]
    assert [line.split()[0] for line in lines] == [*cut, "short"]
    row = rows(*(call(attributes={"k": key}) for key in keys), options=["--by", "k"])["stripe"]
    assert [*groups(row)] == keys


def test_a_long_host_does_not_widen_the_table(cli):
    spans = [call(url=f"https://{'subdomain.' * 20}test/"), call()]
    assert max(map(len, cli("report", stdin=otlp(spans))[1].splitlines()[3:6])) < 150


def test_a_url_as_the_key_shows_no_secret(rows):
    one = call(url="https://me:hunter2@a.test/hooks/hunter2AbCdEfGhIjKlMn?key=hunter2")
    assert [*groups(rows(one, options=["--by", "url.full"])["a.test"])] == ["a.test/hooks/***"]


def test_the_worst_groups_are_listed_and_the_rest_are_added_up(data, cli):
    empty = call(402, attributes={"t": "z", **verdict("billing", "no_credit")})
    text = otlp([*(call(attributes={"t": n}) for n in range(150)), empty])
    for found in (
        data(text, "--by", "t")["vendors"][0],
        data(text, "--by", "t", "--support", "stripe"),
    ):
        worst, rest = found["groups"][0], found["other_groups"]
        assert (worst["key"], worst["errors"][0]["code"]) == ("z", "no_credit")
        assert (len(found["groups"]), rest["groups"], outcome(rest)) == (100, 51, (51, 0, 0))
        assert (outcome(found), found["p95_ms"]) == ((151, 1, 0), 1000)
    assert "\n  (141 more)  " in cli("report", "--by", "t", stdin=text)[1]


def test_until(data):
    text = otlp([call(), call(at=59), call(at=60)])
    assert data(text, "--until", "2026-12-01T03:01Z")["calls"] == 2
    assert (
        data(text, "--since", "2026-12-01T03:00:01Z", "--until", "2026-12-01T03:01")["calls"] == 1
    )
    now = time.time() - START
    assert data(otlp([call(at=now - 7200), call(at=now)]), "--until", "1h")["calls"] == 1


def test_jaeger_is_asked_for_the_hour_before_until(data, server):
    spans = otlp_document([call(at=-3600), call(), call(at=1800)])
    server.script(Reply(200, {"services": ["shop"]}), Reply(200, {"result": spans}))
    assert data(b"", server.url, "--service", "shop", "--until", "2026-12-01T03:30Z")["calls"] == 1
    query = parse_qs(urlsplit(server.received[1].target).query)
    assert query["query.startTimeMin"] == ["2026-12-01T02:30:00Z"]
    assert query["query.startTimeMax"] == ["2026-12-01T03:30:00Z"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--until", "soon"], "--until soon is neither"),
        (["--since", "1h", "--until", "2h"], "--until 2h is not later than --since 1h"),
        (["--until", "2020-01-01"], "no spans in standard input match"),
        (["--by", ""], "--by takes"),
    ],
)
def test_bad_options(cli, options, message):
    code, out, err = cli("report", *options, stdin=otlp([call()]))
    assert (code, out, message in err) == (2, "", True)
