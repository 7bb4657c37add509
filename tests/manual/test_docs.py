"""The manual's examples run, and its tables are true."""

import gc
import json
import re
import sys
from importlib import import_module
from typing import get_args

import pytest

from otel_errenvelope import RetryPolicy, VendorError, _clients, _config
from otel_errenvelope._model import Category, Undecoded
from otel_errenvelope._profiles.discovery import built_in_files
from otel_errenvelope._retry.policy import StopReason
from otel_errenvelope._telemetry import attributes
from tests.support.clients import LIBRARIES
from tests.support.manual import PAGES, block, blocks, page
from tests.support.processes import ROOT, run
from tests.support.server import Reply, failure

ATTRIBUTES = {value for name, value in vars(attributes).items() if name.isupper()}
needs_both = pytest.mark.skipif(
    not {"requests", "httpx"} <= {*LIBRARIES}, reason="the examples use requests and httpx"
)


def each(language, containing=""):
    found = [(name, code) for name, code in blocks(language) if containing in code]
    assert found
    return pytest.mark.parametrize("code", [pytest.param(code, id=name) for name, code in found])


@needs_both
@each("python")
def test_python(code, server, waits):
    server.script(failure(429))
    exec(code.replace("https://api.example.com", server.url), {})
    gc.collect()  # an example that leaves a socket open fails here, not in a later test


@pytest.fixture
def our_response():
    """The manual's function that turns an exception into an API's own response."""
    namespace = {}
    exec(block("python", "def our_response"), namespace)
    return namespace["our_response"]


@needs_both
@pytest.mark.parametrize("library", ["requests", "httpx"])
@pytest.mark.parametrize(
    ("reply", "expected"),
    [
        (Reply(402, b'{"error": {"code": "card_declined"}}'), (402, {}, "payment_declined")),
        (Reply(429, b'{"retry_after": 1.2}'), (503, {"Retry-After": "2"}, "try_again")),
        (Reply(401, b'{"error": "Bad key sk-1"}'), (502, {}, "vendor_failed")),
        (None, (503, {"Retry-After": "5"}, "try_again")),
    ],
    ids=["declined", "rate limit", "bad key", "no answer"],
)
def test_answering_ones_own_clients(our_response, library, reply, expected, server, closed_port):
    http = import_module(library)
    server.script(reply or Reply())
    with pytest.raises(getattr(http, "RequestException", None) or http.HTTPError) as caught:
        http.get(server.url if reply else closed_port).raise_for_status()
    status, headers, code = expected
    assert our_response(caught.value) == (status, headers, {"error": code})


def test_an_applications_own_exception_is_not_answered_as_a_vendors(our_response):
    with pytest.raises(KeyError):
        our_response(KeyError("order"))


@needs_both
def test_the_example_of_a_test(our_response):
    namespace = {"our_response": our_response}
    exec(block("python", "def test_"), namespace)
    [test] = [value for name, value in namespace.items() if name.startswith("test_")]
    test()


@needs_both
def test_finding_the_tenant(server, tmp_path):
    server.respond = lambda request: failure(402) if b"broke" in request.body else Reply()
    code = block("python", "tenant.id").replace("https://api.example.com", server.url)
    calls = "for tenant in ['broke', 'paying', 'broke']: checkout(tenant)"
    (tmp_path / "app.py").write_text(f"{code}\n{calls}")
    run("sh", "-ec", block("sh", "tee spans.log"), cwd=tmp_path)
    command = block("sh", "--by tenant.id").strip()
    [vendor] = json.loads(run("sh", "-c", f"{command} --json", cwd=tmp_path).stdout)["vendors"]
    groups = [(g["key"], g["operations"], g["failed_operations"]) for g in vendor["groups"]]
    assert groups == [("broke", 2, 2), ("paying", 1, 0)]


@each("toml")
def test_profiles(code, tmp_path):
    # The reference leaves these two lines out of its examples.
    head = "" if "format = 1" in code else 'format = 1\nhosts = ["api.acme.example"]\n'
    (tmp_path / "acme.toml").write_text(head + code)
    assert run("otel-errenvelope", "check", tmp_path).stdout.startswith("ok: ")


@each("console")
def test_commands_and_their_output(code):
    command, _, output = code.removeprefix("$ ").partition("\n")
    assert run("sh", "-c", command).stdout == output


@each("text", containing="$ otel-errenvelope")
def test_commands_and_the_start_of_their_output(code):
    command, _, output = code.removeprefix("$ ").partition("\n")
    assert run("sh", "-c", command).stdout.startswith(output)


@each("sh", containing="opentelemetry-instrument")
def test_starting_an_application(code, server, tmp_path):
    if "OTLP" in code:
        pytest.importorskip("opentelemetry.exporter.otlp.proto.http")
    server.respond = lambda request: failure(429) if request.target == "/api" else Reply()
    (tmp_path / "app.py").write_text(f"import {LIBRARIES[0]} as http\nhttp.get('{server.url}/api')")
    code = re.sub(r"https?://\S+", server.url, code)
    done = run("sh", "-ec", code, cwd=tmp_path, env={"HONEYCOMB_API_KEY": "key"})
    exported = b"".join(each.body for each in server.received if each.target == "/v1/traces")
    assert (b"some_code" in exported + done.stdout.encode(), done.stderr) == (True, "")


@each("sh", containing="otel-errenvelope doctor")
def test_the_settings_example(code):
    env = {f"OTEL_{signal}_EXPORTER": "console" for signal in ("TRACES", "METRICS", "LOGS")}
    output = run("sh", "-ec", code, env=env).stdout
    assert "llm.internal:8443=openai" in output


@each("json")
def test_honeycomb_queries_name_our_attributes(code):
    query = json.loads(code)
    columns = {*query["breakdowns"], *(each["column"] for each in query["filters"])}
    assert columns - {"trace.trace_id"} <= ATTRIBUTES


@needs_both
def test_the_tenacity_example():
    pytest.importorskip("tenacity")
    assert "High water" in run(sys.executable, "examples/with_tenacity.py").stdout


def test_the_example_profile_is_the_one_shown():
    assert (ROOT / "examples" / "acme.toml").read_text() in page("vendors.md")


def test_the_list_of_vendors():
    names = re.search(r"These have one:\n\n(.*?)\n\n", page("vendors.md"), re.DOTALL)[1]
    assert re.findall(r"`(\w+)`", names) == sorted(built_in_files())


@pytest.mark.parametrize(
    ("name", "terms"),
    [
        ("attributes.md", [*ATTRIBUTES, *Category]),
        ("settings.md", _config.NAMES),
        ("api.md", list(VendorError.__dataclass_fields__)),
        ("settings.md", [library.entry_point for library in _clients.LIBRARIES.values()]),
        ("retry-reference.md", get_args(StopReason)),
        ("retry-reference.md", list(RetryPolicy.__dataclass_fields__)),
        ("troubleshooting.md", get_args(Undecoded)),
    ],
)
def test_nothing_is_left_out(name, terms):
    assert [term for term in terms if f"`{term}" not in page(name)] == []


def test_the_manual_stays_short():
    pages = (ROOT / "docs").glob("*.md")
    assert sum(len(page(file.name).split()) for file in pages) <= 15_000


def test_the_readme_lists_every_page_and_each_page_of_the_guide_leads_to_the_next():
    contents = (ROOT / "README.md").read_text("utf-8").partition("## Manual")[2]
    listed = re.findall(r"\(docs/(.+?)\)", contents)
    assert sorted(listed) == sorted(file.name for file in (ROOT / "docs").glob("*.md"))
    guide = re.findall(r"(?m)^\| \d \| .*?\(docs/(.+?)\)", contents)
    following = [re.findall(r"\nNext: \[.+\]\((.+)\)\.\n\Z", page(name)) for name in guide]
    assert following == [*([name] for name in guide[1:]), []]


def anchors_in(file):
    titles = re.findall(r"(?m)^#+ (.*)", file.read_text("utf-8").lower())
    return [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]


@pytest.mark.parametrize("file", [*PAGES, ROOT / "CHANGELOG.md"], ids=lambda file: file.name)
def test_links(file):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", file.read_text("utf-8")):
        target = file.parent / (path or file.name)
        assert target.is_file()
        assert not anchor or anchor in anchors_in(target)


def test_pages_that_code_and_alerts_name_exist():
    files = [*ROOT.glob("otel_errenvelope/**/*.py"), *ROOT.glob("examples/monitoring/*.yaml")]
    text = "".join(file.read_text("utf-8") for file in files)
    named = set(re.findall(r"(?<![\w/])(docs/[\w-]+\.md)", text))
    assert named
    assert [name for name in named if not (ROOT / name).is_file()] == []
