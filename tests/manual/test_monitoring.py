"""The dashboard, the alerts and the queries of docs/on-call.md give the right numbers."""

import json
import re
import shutil
from importlib.util import find_spec

import pytest

from otel_errenvelope._telemetry import attributes
from tests.support.clients import LIBRARIES
from tests.support.manual import blocks, page
from tests.support.processes import ROOT, run
from tests.support.prometheus import MONITORING, application, prometheus
from tests.support.server import Reply, failure

DASHBOARD = json.loads((MONITORING / "dashboard.json").read_text())
needs_promtool = pytest.mark.skipif(
    not shutil.which("promtool"), reason="the alerts were not tested: promtool is not installed"
)

HOSTS = {"llm.test": "openai", "pay.test": "stripe", "git.test": "github"}
OK = Reply()
DOWN = failure(503, "server_overloaded")


def tokens(remaining, limit=None):
    headers = {"X-RateLimit-Remaining-Tokens": remaining, "X-RateLimit-Limit-Tokens": limit}
    return Reply(headers=headers)


# What each of two instances is answered. A list is the attempts of one call with retries.
FIRST = {
    "llm.test": [*[tokens(500, 10_000)] * 4, DOWN, DOWN, [DOWN, DOWN, OK], [DOWN, OK]],
    "pay.test": [OK, failure(402, "card_declined"), failure(404, "resource_missing")],
    "git.test": [tokens(7)],
    "own.test": [OK, OK, OK, Reply(403, b"error code: 1020", {"Server": "cloudflare"})],
}
SECOND = {
    "llm.test": [*[tokens(90, 100)] * 5, [DOWN, DOWN, DOWN], failure(429, "insufficient_quota")],
    "git.test": [tokens(9)],
    "key.test": [failure(401, "bad_key")],
}
# The second also makes three attempts at a port of 127.0.0.1 that is closed. Each abandons one call
# to hung.test, and then keeps calling a slow host of its own.

# A series is named by its labels' values, in the order of the labels' names.
SHARES = {"openai llm.test": 4 / 15, "own.test": 1 / 4, "key.test": 1, "127.0.0.1": 1}
OPERATIONS = {
    "openai llm.test": 15,
    "stripe pay.test": 3,
    "github git.test": 2,
    "own.test": 4,
    "key.test": 1,
    "127.0.0.1": 1,
    "hung.test": 2,
}
NONE = dict.fromkeys(OPERATIONS, 0)
PANELS = {
    "Failed operations": NONE | SHARES,
    "Failures that were retried": {"openai llm.test": 5, "127.0.0.1": 2},
    "Operations": OPERATIONS,
    "Failed attempts": NONE | SHARES | {"openai llm.test": 9 / 20},
    "Abandoned operations": NONE | {"hung.test": 1},
    # 6 s is in the bucket from 5 to 7.5, and Prometheus interpolates.
    "Latency, 95th percentile": pytest.approx({"old.test": 7.375, "new.test": 7.375}),
    "Failed operations by fault": {
        "vendor openai llm.test": 3,
        "caller openai llm.test": 1,
        "network own.test": 1,
        "caller key.test": 1,
        "network 127.0.0.1": 1,
    },
    "No whole answer, by cause": {"refused 127.0.0.1": 3},
    "Share of each limit left": {"tokens openai llm.test": 500 / 10_000},
    "Left of limits of unknown size": {"tokens github git.test": 7},
    "Share of retried requests saved": {"openai llm.test": 2 / 3, "127.0.0.1": 0},
    "Resends by outcome": {
        "success openai llm.test": 2,
        "retried openai llm.test": 2,
        "attempts_exhausted openai llm.test": 1,
        "retried 127.0.0.1": 1,
        "attempts_exhausted 127.0.0.1": 1,
    },
    "Failures by code, with traces": {
        "unavailable openai server_overloaded llm.test": 8,
        "billing openai insufficient_quota llm.test": 1,
        "permission 1020 own.test": 1,
        "authentication bad_key key.test": 1,
        "unavailable 127.0.0.1": 3,
    },
    "Alerts": {
        "VendorRefusesKey pending key.test": 1,
        "VendorWantsPayment firing openai llm.test": 1,
        "VendorLimitNearlySpent pending openai llm.test": 1,
    },
}


def without_vendor(truth):
    return {name.replace("openai ", ""): value for name, value in truth.items()}


# In the manual's order.
EXAMPLES = [
    {
        "openai shop llm.test": 4 / 15,
        "shop own.test": 1 / 4,
        "shop key.test": 1,
        "shop 127.0.0.1": 1,
    },
    {"shop hung.test": 1},
    {
        "vendor llm.test": 3,
        "caller llm.test": 1,
        "network own.test": 1,
        "caller key.test": 1,
        "refused network 127.0.0.1": 1,
    },
    without_vendor(PANELS["Share of each limit left"]),
    {"server_overloaded llm.test": 5, "127.0.0.1": 2},
    without_vendor(PANELS["Failures by code, with traces"]),
]


def queries(panels):
    """Each query with its panel's title. A row that is collapsed holds its panels."""
    for panel in panels:
        yield from ((panel["title"], target["expr"]) for target in panel.get("targets", ()))
        yield from queries(panel.get("panels", ()))


def instance(server, workload, slow_host, conventions, *more_calls):
    calls, replies = [], []
    for host, answers in workload.items():
        for answer in answers:
            calls.append((f"http://{host}/", isinstance(answer, list)))
            replies += answer if isinstance(answer, list) else [answer]
    server.respond = lambda request: (
        OK if "old.test" in request.target or not replies else replies.pop(0)
    )
    return application(server.url, HOSTS, [*calls, *more_calls], slow_host, conventions)


@pytest.mark.skipif(
    not shutil.which("prometheus"), reason="the queries were not run: prometheus is not installed"
)
def test_every_query_gives_the_right_number(server, closed_port, tmp_path):
    # requirements/lowest.txt leaves it out, since the exporter of that age mixes up labels.
    pytest.importorskip("opentelemetry.exporter.prometheus")
    pytest.importorskip("httpx")
    with (
        instance(server, FIRST, "old.test", "") as first,
        instance(server, SECOND, "new.test", "http", (closed_port, True)) as second,
        prometheus(tmp_path, "shop", [first, second]) as query,
    ):

        def answer(expression, job=".*"):
            found = query(expression.replace("$job", job))
            return {
                " ".join(labels[k] for k in sorted(labels) if k != "__name__"): value
                for labels, value in found
            }

        for title, expression in queries(DASHBOARD["panels"]):
            assert answer(expression) == PANELS[title], title
            assert answer(expression, "shop") == PANELS[title], title
            assert title == "Alerts" or answer(expression, "another") == {}, title
        assert [answer(code) for _, code in blocks("promql")] == EXAMPLES

        [_, services] = DASHBOARD["templating"]["list"]
        metric, label = re.fullmatch(r"label_values\((\w+), (\w+)\)", services["query"]).groups()
        assert answer(f"group by ({label}) ({metric})") == {"shop": 1}


def test_every_panel_has_a_known_truth():
    assert [title for title, _ in queries(DASHBOARD["panels"])] == list(PANELS)
    assert len(blocks("promql")) == len(EXAMPLES)


def test_the_dashboard_has_a_row_for_each_question():
    rows = [panel["title"] for panel in DASHBOARD["panels"] if panel["type"] == "row"]
    assert rows == re.findall(r"(?m)^## (.*\?)$", page("on-call.md"))


@needs_promtool
def test_each_alert_fires_and_stays_quiet():
    assert "SUCCESS" in run("promtool", "test", "rules", MONITORING / "alerts_test.yaml").stdout


@needs_promtool
def test_the_configuration_loads_the_rules():
    output = run("promtool", "check", "config", MONITORING / "prometheus.yaml").stdout
    assert "1 rule files found" in output


def test_the_manual_names_every_alert_and_only_real_attributes():
    text = page("on-call.md")
    alerts = re.findall(r"- alert: (\w+)", (MONITORING / "alerts.yaml").read_text())
    assert re.findall(r"(?m)^\| `(\w+)` \|", text) == alerts
    known = {value for name, value in vars(attributes).items() if name.isupper()}
    named = {*re.findall(r"\b(?:errenvelope|error|http|server)(?:\.\w+)+", text)}
    assert named - known == set()


def test_compose_mounts_files_that_exist_and_publishes_on_loopback_only():
    text = (ROOT / "examples" / "compose.yaml").read_text()
    mounted = set(re.findall(r"- \./monitoring/(.+?):", text))
    assert mounted == {file.name for file in MONITORING.iterdir()} - {"alerts_test.yaml"}
    assert set(re.findall(r"(?m)^ +- \"?([\d.]+):", text)) == {"127.0.0.1"}


@pytest.mark.skipif(
    not find_spec("opentelemetry.sdk.metrics._internal.exemplar"),
    reason="this SDK has no exemplars",
)
def test_the_manuals_setup_pushes_an_exemplar_that_leads_to_the_failed_span(server, tmp_path):
    pytest.importorskip("opentelemetry.exporter.otlp.proto.http")
    from opentelemetry.proto.collector.metrics.v1 import metrics_service_pb2
    from opentelemetry.proto.collector.trace.v1 import trace_service_pb2

    server.respond = lambda request: DOWN if request.target == "/api" else OK
    (tmp_path / "app.py").write_text(f"import {LIBRARIES[0]} as http\nhttp.get('{server.url}/api')")
    [code] = [code for _, code in blocks("sh") if "/api/v1/otlp" in code]
    run("sh", "-ec", re.sub(r"http://localhost:\d+", server.url, code), cwd=tmp_path)

    bodies = {request.target: request.body for request in server.received}
    traces = trace_service_pb2.ExportTraceServiceRequest.FromString(bodies["/v1/traces"])
    [span] = traces.resource_spans[0].scope_spans[0].spans
    pushed = metrics_service_pb2.ExportMetricsServiceRequest.FromString(
        bodies["/api/v1/otlp/v1/metrics"]
    )
    metrics = {
        m.name: m for scope in pushed.resource_metrics[0].scope_metrics for m in scope.metrics
    }
    [exemplar] = metrics["errenvelope.errors"].sum.data_points[0].exemplars
    assert (exemplar.trace_id, exemplar.span_id) == (span.trace_id, span.span_id)
