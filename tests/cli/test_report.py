import gzip
import itertools
import json
import re
import time
from urllib.parse import parse_qs, urlsplit

import pytest
from opentelemetry.sdk.trace import Event

from otel_errenvelope import with_retries
from tests.support.cli import cli as cli
from tests.support.exported_spans import (
    START,
    STRIPE,
    call,
    console,
    counts,
    otlp,
    otlp_document,
    span,
    stream_failure,
    verdict,
)
from tests.support.exported_spans import data as data
from tests.support.exported_spans import rows as rows
from tests.support.processes import python
from tests.support.server import Reply, failure


async def test_real_calls_with_retries(http, server, telemetry, waits, data):
    telemetry.instrument(hosts={server.host: "stripe"})
    server.script(failure(503), Reply(), failure(429), failure(401, "bad_key"), Reply())
    with_retries(http.client)
    for _ in range(3):
        await http.get(f"{server.url}/v1/things")
    [row] = data(console(telemetry.spans()))["vendors"]
    assert (row["vendor"], row["calls"], row["failed"]) == ("stripe", 5, 3)
    assert row["faults"] == {"caller": 2, "vendor": 1}
    retries = {"resends": 2, "recovered": 1, "gave_up": {"not_retryable": 1}, "not_retried": {}}
    assert row["retries"] == retries


@pytest.mark.parametrize(
    ("one", "fault"),
    [
        (call(403, attributes=verdict("permission", fault="network")), "network"),
        (call(None, attributes=verdict(cause="dns", fault="network")), "network"),
        (call(None, attributes=verdict(cause="pool_timeout")), "caller"),
        (call(404, attributes=verdict("not_found", fault="none"), state="OK"), None),
        (call(402, attributes=verdict("declined")), None),
        (call(404, attributes=verdict("empty"), state="OK"), None),
        (call(500, attributes=verdict("invalid_request")), "caller"),
        (call(200, attributes=verdict("server"), state="ERROR"), "vendor"),
        (call(503, attributes=verdict("of_a_later_release", fault="new")), "vendor"),
        (call(502), "vendor"),
        (call(429), "caller"),
        (call(404, state="OK"), None),
        (call(302), None),
        (call(200, attributes={"request_id": "req_1", "error.code": "not ours"}), None),
        (call(None, attributes={"error.type": "ReadTimeout"}), "vendor"),
        (call(None, attributes={"error.type": "ConnectionError"}), "unknown"),
        (call(None, events=[Event("exception", {"exception.type": "a.ConnectError"})]), "network"),
    ],
)
def test_whose_fault(rows, one, fault):
    row = rows(one)["stripe"]
    assert (row["failed"], row["faults"]) == ((1, {fault: 1}) if fault else (0, {}))


@pytest.mark.parametrize(
    "attributes",
    [
        {"http.method": "GET", "http.url": STRIPE, "http.status_code": 500},
        {"http.method": "GET", "net.peer.name": "api.stripe.com", "http.status_code": "500"},
        {"http.request.method": "GET", "server.address": "api.stripe.com", "server.port": 443},
    ],
)
def test_semantic_conventions(rows, attributes):
    assert counts(rows(span(attributes, state="ERROR"))) == {"stripe": (1, 1)}


def test_other_spans_are_no_calls(rows, cli):
    others = [
        call(500, kind="SERVER"),
        call(500, kind="INTERNAL"),
        span({"db.system": "redis", "server.address": "cache"}, state="ERROR"),
        span({"rpc.system": "grpc"}, state="ERROR"),
    ]
    assert rows(*others) == {}
    assert "No span is an outgoing HTTP call" in cli("report", stdin=console(others))[1]


def test_botocore(rows, cli):
    aws = {"rpc.system": "aws-api", "rpc.service": "S3", "rpc.method": "GetObject"}
    failed = {**aws, "http.status_code": 503, "retry_attempts": 4, "aws.request_id": "4442587F"}
    spans = [
        span({**aws, "server.address": "minio", "server.port": 9000, "retry_attempts": 1}),
        span(aws, kind="PRODUCER"),
        span(failed, state="ERROR"),
    ]
    row = rows(*spans)["aws"]
    assert (row["calls"], row["failed"]) == (3, 1)
    assert [*row["retries"].values()] == [5, 1, {"sdk_gave_up": 1}, {}]
    text = cli("report", "--support", "s3", stdin=otlp(spans))[1]
    assert ("## `S3.GetObject`" in text, "`4442587F`" in text) == (True, True)


def test_an_sdks_span_around_the_call_is_no_second_call(rows):
    around, llm = call(503), span({"gen_ai.system": "openai", "server.address": "api.openai.com"})
    aws = span({"rpc.system": "aws-api", **verdict(code="SlowDown")}, state="ERROR")
    found = rows(
        *(around, call(503, attributes=verdict(code="inner"), parent=around)),
        *(llm, call(200, "https://api.openai.com/v1/responses", parent=llm)),
        *(aws, call(503, "https://b.s3.amazonaws.com/key", parent=aws)),
    )
    assert counts(found) == {"stripe": (1, 1), "openai": (1, 0), "aws": (1, 1)}
    assert [found[name]["errors"][0]["code"] for name in ("stripe", "aws")] == ["inner", "SlowDown"]


def test_a_call_for_a_token_inside_another_counts(rows):
    outer = call()
    token = call(url="https://api.stripe.com/token", parent=outer)
    assert counts(rows(outer, token)) == {"stripe": (2, 0)}


def test_a_failed_stream_counts_once_as_a_failure(rows):
    began = call(url="https://llm.test/v1/messages")
    found = rows(began, call(url="https://llm.test/v1/models"), stream_failure(began))
    assert counts(found) == {"llm.test": (2, 1)}
    [error] = found["llm.test"]["errors"]
    assert (error["status"], error["code"], error["in_stream"]) == (200, "overloaded_error", True)
    assert counts(rows(stream_failure(began, vendor="anthropic"))) == {"anthropic": (1, 1)}


def test_batches(rows, cli):
    def batch(failed, **options):
        sizes = {"errenvelope.batch.failed": failed, "errenvelope.batch.size": 10}
        return call(attributes={**verdict("rate_limit"), **sizes}, **options)

    spans = batch(3), batch(10, state="ERROR", at=1), call()
    row = rows(*spans)["stripe"]
    assert (row["failed"], row["partly_failed"]) == (2, 1)
    assert "items that failed in batches: 13 of 20" in cli("report", stdin=otlp(spans))[1]


def test_a_success_takes_the_vendor_that_failures_name(rows):
    def failed(url, vendor):
        return call(500, url, verdict(vendor=vendor))

    found = rows(
        *(failed("http://box:9200/a", "elasticsearch"), call(url="http://box:9200/b")),
        call(url="http://box:8000/b"),
        *(failed("https://gw/a/x", "openai"), failed("https://gw/b/x", "anthropic")),
        *(call(url="https://gw/a/y"), call(url="https://gw/c")),
        *(failed(STRIPE, "payments"), call()),
    )
    assert counts(found) == {
        **dict.fromkeys(["elasticsearch", "openai", "payments"], (2, 1)),
        "anthropic": (1, 1),
        "box:8000": (1, 0),
        "gw": (1, 0),
    }


def test_the_settings_name_vendors(rows, monkeypatch, tmp_path):
    (tmp_path / "mine.toml").write_text('format = 1\nhosts = ["mine.test"]')
    monkeypatch.setenv("OTEL_PYTHON_ERRENVELOPE_PROFILES", str(tmp_path))
    monkeypatch.setenv("OTEL_PYTHON_ERRENVELOPE_HOSTS", "gw.test/llm=openai")
    found = rows(call(url="https://gw.test/llm/x"), call(url="https://mine.test"))
    assert [*found] == ["mine", "openai"]


def test_a_crawler_hides_neither_a_vendor_nor_an_outage(data):
    spans = [call(500, f"https://{number}.test") for number in range(300)]
    found = data(otlp([*spans, call(), *(call(500, "https://down.test") for _ in range(2))]))
    names = [row["vendor"] for row in found["vendors"]]
    assert (names[0], names[-1], len(names)) == ("down.test", "stripe", 21)
    assert found["others"] == {"vendors": 281, "calls": 281, "failed": 281}


def test_the_timeline(cli, data):
    spans = [call(), call(at=600), call(500, at=610), call(500, at=1150)]
    assert data(otlp(spans))["timeline"] == {"start": "2026-12-01T03:00:00Z", "step_seconds": 60}
    assert f"·{' ' * 9}▄{' ' * 8}█\n" in cli("report", stdin=otlp(spans))[1]
    [row] = data(otlp([call(at=-(10**9)), *spans]))["vendors"]
    assert (len(row["timeline"]["calls"]) <= 20, sum(row["timeline"]["calls"])) == (True, 5)


SPANS = [call(), call(503, attributes=verdict(code="trop_tôt"))]
CONSOLE, OTLP = console(SPANS), otlp(SPANS)
NOISE = 'starting {\n{\n{"level": "info"}\n}\n  "key": 1,\n{\n  "a": {\n    "b": 1\n  }\n}\n{\n'


def prefixed(text, prefix):
    return [f"{prefix.format(n)}{line}\n" for n, line in enumerate(text.splitlines())]


SAVED = {
    "BOM": OTLP.encode("utf-8-sig"),
    "PowerShell": CONSOLE.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a BOM": OTLP.encode("utf-16-le"),
    "CR CR LF": CONSOLE.replace("\n", "\r\r\n"),
    "gzip": gzip.compress(OTLP.encode()),
    "numbers as text": OTLP.replace('"kind": 3', '"kind": "3"'),
    "names for numbers": OTLP.replace('"kind": 3', '"kind": "SPAN_KIND_CLIENT"'),
    "no last newline": CONSOLE.strip(),
    "no newlines": OTLP.replace("\n", ""),
    "metrics and logs": f'{{"resourceMetrics":[]}}\n{OTLP}{{"resourceLogs":[]}}\n',
    "jq": json.dumps({"result": otlp_document(SPANS)}, indent=2),
    "console on one line": "".join(f"INFO {{x}} {each.to_json(None)}\n" for each in SPANS),
    "own lines": NOISE + NOISE.join(console([each]) for each in SPANS) + NOISE,
    "bytes that are no text": b"caf\xe9\n" + CONSOLE.encode(),
    "a line without an end": f"working...{CONSOLE}",
    "a traceback inside": CONSOLE.replace('    "kind"', 'Traceback {\n    raise X\n    "kind"'),
    "compose": "".join(prefixed(NOISE + CONSOLE, "web-1  | ")),
    "compose, OTLP": "".join(prefixed(OTLP, "collector-1  | ")),
    "compose -t": "".join(prefixed(CONSOLE, "\x1b[36mweb-1  | \x1b[0m2026-12-01T03:00:00.{}Z ")),
    "journalctl": "".join(prefixed(CONSOLE, "Dec 01 03:00:{:02} box app[7]: ")),
    "two containers": "".join(
        itertools.chain.from_iterable(
            itertools.zip_longest(
                *(prefixed(console([s]), f"web-{n} | ") for n, s in enumerate(SPANS)), fillvalue=""
            )
        )
    ),
}


@pytest.mark.parametrize("name", SAVED)
def test_files_as_people_save_them(data, name, tmp_path):
    content = SAVED[name]
    (tmp_path / "spans").write_bytes(content.encode() if isinstance(content, str) else content)
    found = data(b"", tmp_path / "spans")
    assert found["vendors"] == data(content, "-")["vendors"] == data(OTLP)["vendors"]
    assert found["input"]["warnings"] == []


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (OTLP[:-20], "1 line of spans could not be read"),
        (OTLP[40:], "the first at line 1."),
        (OTLP[:60] + OTLP.splitlines()[1], "1 line of spans"),
        (CONSOLE[:-90], "lines of spans could not be read"),
        (console(SPANS[:1])[:-90] + "\n" + console(SPANS[1:]), "the first at line 2."),
        (OTLP.replace('"startTimeUnixNano": "', '"startTimeUnixNano": "x', 1), "1 malformed span"),
        (OTLP.replace('"kind": 3', '"kind": "n/a"', 1), "1 malformed span"),
        (otlp(SPANS[:1]) + '{"resourceSpans": [7]}', "1 malformed span"),
        (otlp(SPANS[:1]) + '{"resourceSpans":' + "[" * 100_000, "1 line of spans"),
        (gzip.compress(otlp(SPANS[:1]).encode())[:-4], "gzip data is cut off"),
    ],
    ids=itertools.count(),
)
def test_what_cannot_be_read_is_told(cli, text, warning):
    code, out, _ = cli("report", stdin=text)
    assert (code, warning in out.splitlines()[0], " of 1 call failed" in out) == (0, True, True)
    _, out, err = cli("report", "--support", "stripe", stdin=text)
    assert (warning in out, warning in err) == (False, True)


def test_other_lines_are_counted(cli):
    out = cli("report", stdin=f"one\n{CONSOLE}two\n")[1]
    assert out.endswith("Read 2 spans from standard input; skipped 2 other lines.\n")


def test_service_and_since(data):
    text = otlp([call(), call(at=60), call(at=60, service="other")])
    found = data(text, "--service", "shop", "--since", "2026-12-01T04:01+01:00")
    assert (found["calls"], found["input"]["left_out"]) == (1, 2)


@pytest.mark.parametrize(
    ("content", "arguments", "message"),
    [
        ("", [], "no spans in .*saved.log"),
        (NOISE, [], "no spans in .*saved.log"),
        ('{"resourceSpans": []}', [], "no spans in .*saved.log"),
        (OTLP[:90], [], "no spans in .*saved.log. 1 line of spans could not"),
        (None, [], "saved.log: No such file"),
        (OTLP, ["--service", "other"], "saved.log match --service"),
        (OTLP, ["--since", "soon"], "--since soon is neither"),
        (OTLP, ["--limit", "5"], "only for Jaeger"),
        (OTLP, ["--support", "strype"], "did you mean 'stripe'"),
    ],
    ids=itertools.count(),
)
def test_bad_input(cli, tmp_path, content, arguments, message):
    if content is not None:
        (tmp_path / "saved.log").write_text(content)
    code, out, err = cli("report", tmp_path / "saved.log", *arguments)
    assert (code, out) == (2, "")
    assert re.search(message, err)


def test_support_groups_by_masked_path_and_gives_the_latest_ids(data):
    spans = [call(500, f"{STRIPE}/{n}", verdict(request_id=f"req_{n}"), at=n) for n in range(9)]
    expected = call(404, attributes=verdict("not_found", fault="none"))
    [error] = data(otlp([*spans, expected]), "--support", "api.stripe.com")["errors"]
    assert (error["method"], error["path"], error["count"]) == ("POST", "/v1/charges/***", 9)
    assert [each["request_id"] for each in error["request_ids"]] == [f"req_{n}" for n in "87654"]
    assert error["request_ids"][0]["time"] == "2026-12-01T03:00:08Z"


@pytest.mark.parametrize(
    ("rest", "path"),
    [
        ("/services/T0A1B2C3D/B9Z8Y7X6W/hunter2AbCdEfGhIjKlMnOpQ", "/services/***/***/***"),
        ("/bot123456:hunter2-DEF1234ghIkl/sendMessage", "/***/sendMessage"),
        ("/v1/customers/cus_NffrFeUfNV2Hib?key=hunter2#hunter2", "/v1/customers/***"),
        ("/users/hunter2@example.com/42", "/users/***/***"),
    ],
)
def test_no_secret_is_shown(cli, rest, path):
    text = otlp([call(500, f"https://me:hunter2@a.test{rest}")])
    assert f"## `POST a.test{path}`" in cli("report", "--support", "a.test", stdin=text)[1]
    for options in [], ["--json"], ["--json", "--support", "a.test"]:
        assert "hunter2" not in cli("report", *options, stdin=text)[1]


def test_text_from_a_span_stays_text(cli):
    odd = "`` <b>[a](b)|\x1b[2J\n# \u202e\ud800`"
    shown = "`` <b>[a](b)|\\x1b[2J\\n# \\u202e\\ud800`"
    text = otlp([call(500, f"https://a.test/{odd}", verdict(odd, odd, odd, vendor=odd))])
    assert f"500 {shown}" in cli("report", stdin=text)[1]
    markdown = cli("report", "--support", odd, stdin=text)[1]
    assert markdown.count(f"``` {shown} ```") == markdown.count("<b>") == 3


def test_progress_is_for_a_terminal_only(cli, monkeypatch):
    _, out, err = cli("report", stdin=OTLP)
    assert err == ""
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    _, same, err = cli("report", stdin=OTLP)
    assert same == out
    assert re.search(r"adding up 2 spans *\r\r {17}\r$", err)


RUN = "import sys; from otel_errenvelope._cli import main; main(sys.argv[1:]); print(*sys.modules)"


def test_a_terminal_without_unicode_gets_digits():
    done = python(RUN, "report", stdin=OTLP.encode(), env={"PYTHONIOENCODING": "ascii"})
    assert "from . (none failed) to 9 (all failed)" in done.stdout


def test_other_commands_do_not_load_it():
    assert not {"otel_errenvelope._cli.report", "sqlite3"} & {
        *python(RUN, "vendors").stdout.split()
    }


SERVICES = Reply(200, {"services": ["shop", "other"]})


def test_jaeger(data, server):
    now = time.time() - START
    spans = [call(500, at=now), call(at=now, service="other"), call(at=now - 7200, trace=2)]
    server.script(SERVICES, Reply(200, {"result": otlp_document(spans)}))
    url = f"http://me:p%40ss@{server.host}/jaeger/search?service=shop"
    found = data(b"", url, "--service", "shop")
    assert (found["calls"], found["failed"], found["input"]["cut_short"]) == (1, 1, False)
    assert found["input"]["source"] == f"Jaeger at {server.url}/jaeger"
    request = server.received[1]
    target = urlsplit(request.target)
    assert target.path == "/jaeger/api/v3/traces"
    assert parse_qs(target.query)["query.serviceName"] == ["shop"]
    assert request.headers["Authorization"] == "Basic bWU6cEBzcw=="

    server.script(SERVICES, Reply(200, {"result": otlp_document(spans)}))
    found = data(b"", server.url, "--service", "shop", "--since", "3h", "--limit", 2)
    assert (found["calls"], found["input"]["cut_short"]) == (2, True)


@pytest.mark.parametrize(
    ("replies", "options", "message"),
    [
        ([SERVICES], [], "needs --service; choose from other, shop"),
        ([SERVICES], ["--service", "shops"], "has no service 'shops'; did you mean 'shop'?"),
        ([Reply(200, {})], ["--service", "shop"], "it has no spans at all"),
        ([Reply(200, b"<html>")], [], "unlike Jaeger's v3 query API"),
        ([Reply(404, {"detail": "no"})], [], "unlike Jaeger's v3 query API"),
        ([Reply(401)], [], "answered 401"),
        ([SERVICES, Reply(404, {"error": {}})], ["--service", "shop"], "no spans of 'shop' in"),
        ([Reply(500, {"error": {"message": "storage is down"}})], [], "500: storage is down"),
    ],
)
def test_jaegers_failures(cli, server, replies, options, message):
    server.script(*replies)
    code, out, err = cli("report", server.url, *options)
    assert (code, out, message in err, server.url in err) == (2, "", True, True)


def test_an_unreachable_jaeger(cli, closed_port):
    code, _, err = cli("report", closed_port.replace("//", "//me:hunter2@"), "--service", "shop")
    assert (code, f"cannot reach Jaeger at {closed_port}: " in err) == (2, True)
    assert "hunter2" not in err


def test_an_address_without_a_scheme(cli, closed_port):
    code, _, err = cli("report", closed_port.removeprefix("http://"))
    assert (code, "URL starts with http://" in err) == (2, True)
