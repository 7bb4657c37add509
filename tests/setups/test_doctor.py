"""`doctor` names the real products, and makes none of them send anything."""

import json

import pytest

PRODUCTS = {"azure-monitor-opentelemetry", "ddtrace", "gunicorn", "logfire", "sentry-sdk"}
DOCTOR = "otel-errenvelope doctor --json"
AZURE = {
    "OTEL_PYTHON_DISTRO": "azure_monitor_opentelemetry_distro",
    "OTEL_PYTHON_CONFIGURATOR": "azure_monitor_opentelemetry_configurator",
}
STOCK = {
    "OTEL_PYTHON_DISTRO": "distro",
    "OTEL_PYTHON_CONFIGURATOR": "configurator",
    "OTEL_EXPORTER_OTLP_PROTOCOL": "http/protobuf",
}


@pytest.mark.parametrize(
    ("command", "variables"),
    [(DOCTOR, AZURE), (f"DD_TRACE_OTEL_ENABLED=true ddtrace-run {DOCTOR}", STOCK)],
    ids=["Azure's distro", "ddtrace-run"],
)
def test_it_warns_of_each_product_and_sends_nothing(products, backend, command, variables):
    findings = json.loads(products.shell(command, **variables).stdout)["findings"]
    assert {each["subject"] for each in findings if each["level"] == "warning"} == PRODUCTS
    assert sum(each["text"].endswith("a test call got its error.code") for each in findings) == 8
    assert [each.target for each in backend.received if each.method != "GET"] == []


def test_it_imports_none_of_them(products):
    code = "import sys\nfrom otel_errenvelope._cli import main\nmain(['doctor'])\n"
    code += "print({'azure.monitor', 'ddtrace', 'logfire', 'sentry_sdk'} & set(sys.modules))"
    printed = products.python(code, **STOCK).stdout
    assert printed.endswith("Warnings: 5. No problem found otherwise.\nset()\n")
