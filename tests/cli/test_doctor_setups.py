"""`doctor`'s warnings, from package metadata alone. tests/setups has the real products."""

import json
from importlib import metadata

import pytest

from otel_errenvelope._cli.doctor import probe, sdks
from tests.support.cli import cli as cli

URLLIB = "opentelemetry-instrumentation-urllib"


@pytest.fixture
def doctor(cli, monkeypatch, tmp_path):
    """Runs `doctor` as if packages were installed or missing. Gives the findings by subject."""

    def doctor(*installed, missing=(), requires="nothing", **variables):
        def version(name, real=metadata.version):
            is_missing = name in {*missing, *sdks.SENDS_THROUGH} and name not in installed
            return real("no-such-package" if is_missing else name)

        for name in installed:
            (info := tmp_path / f"{name.replace('-', '_')}-1.dist-info").mkdir()
            (info / "METADATA").write_text(f"Name: {name}\nVersion: 1\nRequires-Dist: {requires}\n")
        monkeypatch.syspath_prepend(tmp_path)
        monkeypatch.setattr(metadata, "version", version)
        monkeypatch.setattr(probe, "run", lambda clients: None)
        for name, value in variables.items():
            monkeypatch.setenv(name, value)
        findings = json.loads(cli("doctor", "--json")[1])["findings"]
        return {each["subject"]: each for each in findings}

    return doctor


def remedies(findings):
    return {name: each["remedy"] for name, each in findings.items() if each["level"] == "warning"}


@pytest.mark.parametrize(
    ("package", "variables", "remedy"),
    [
        ("azure-monitor-opentelemetry", {}, "call otel_errenvelope.instrument()"),
        ("logfire", {}, "pass logfire.configure() a scrubbing callback"),
        ("sentry-sdk", {}, "call instrument(log_errors=True)"),
        ("ddtrace", {}, "set DD_TRACE_OTEL_ENABLED=true"),
        ("ddtrace", {"DD_TRACE_OTEL_ENABLED": "True"}, "call instrument()"),
        ("gunicorn", {"OTEL_METRICS_EXPORTER": "console, prometheus"}, "push them over OTLP"),
    ],
)
def test_a_product_is_named_with_its_remedy(doctor, cli, package, variables, remedy):
    [(subject, found)] = remedies(doctor(package, **variables)).items()
    assert (subject, found[: len(remedy)]) == (package, remedy)
    code, out, _ = cli("doctor")
    assert (code, out.splitlines()[-1]) == (0, "Warnings: 1. No problem found otherwise.")


def test_gunicorn_that_pushes_is_fine(doctor):
    found = doctor("gunicorn", "opentelemetry-exporter-prometheus", OTEL_METRICS_EXPORTER="otlp")
    assert remedies(found) == {}


@pytest.mark.parametrize(
    ("package", "bridge", "level"),
    [("ddtrace", "true", "note"), ("ddtrace", "", "problem"), ("sentry-sdk", "", "note")],
)
def test_some_products_need_no_sdk(doctor, package, bridge, level):
    findings = doctor(package, missing=["opentelemetry-sdk"], DD_TRACE_OTEL_ENABLED=bridge)
    assert findings["opentelemetry-sdk"]["level"] == level


def test_an_sdk_whose_client_has_no_instrumentor(doctor):
    found = remedies(doctor("slack_sdk", "google-api-python-client", missing=[URLLIB]))
    assert found.pop("slack_sdk").startswith(f'pip install "{URLLIB}==')
    assert found.pop("google-api-python-client").endswith("to error_of()")
    assert found == {}


def test_an_sdk_whose_instrumentor_is_there(doctor):
    pytest.importorskip("opentelemetry.instrumentation.urllib")
    assert remedies(doctor("slack_sdk")) == {}


def test_an_sdk_that_is_untraced_on_purpose(doctor):
    found = doctor("slack_sdk", missing=[URLLIB], OTEL_PYTHON_DISABLED_INSTRUMENTATIONS="urllib")
    assert remedies(found) == {}


def test_an_older_release_of_an_sdk_has_another_client(doctor):
    pytest.importorskip("httpx")
    found = doctor("openai", missing=["opentelemetry-instrumentation-httpx"], requires="httpx<1")
    assert found["openai"]["text"].startswith("it sends through httpx,")
