"""Warns of vendors' SDKs whose client library has no instrumentor."""

from __future__ import annotations

from collections.abc import Iterator

from ..._clients import LIBRARIES, is_installed
from . import clients, packages
from .findings import Finding

#: The library that each SDK's default client sends through, by the SDK's name on PyPI. Where that
#: has changed between releases, the newest is first. tests/sdks/test_doctor_table.py checks this.
SENDS_THROUGH = {
    "anthropic": ("httpx2", "httpx"),
    "azure-core": ("requests",),
    "boto3": ("botocore",),
    "cohere": ("httpx",),
    "elasticsearch": ("urllib3",),
    "google-api-python-client": ("httplib2",),
    "google-cloud-storage": ("requests",),
    "google-genai": ("httpx2", "httpx"),
    "groq": ("httpx",),
    "gspread": ("requests",),
    "huggingface_hub": ("httpx2", "httpx", "requests"),
    "influxdb-client": ("urllib3",),
    "jira": ("requests",),
    "kubernetes": ("urllib3",),
    "litellm": ("httpx",),
    "minio": ("urllib3",),
    "ollama": ("httpx",),
    "openai": ("httpx2", "httpx", "requests"),
    "opensearch-py": ("urllib3",),
    "PyGithub": ("requests",),
    "python-gitlab": ("requests",),
    "sendgrid": ("urllib",),
    "slack_sdk": ("urllib",),
    "stripe": ("requests",),
    "twilio": ("requests",),
}


def check() -> Iterator[Finding]:
    """Yield a warning for each installed SDK whose calls get no span or are not observed."""
    for sdk in filter(packages.version, SENDS_THROUGH):
        name = library_of(sdk)
        if (library := LIBRARIES.get(name)) is None:
            text = f"it sends through {name}, which this package does not observe"
            remedy = "pass its exceptions to error_of()"
            yield Finding("warning", sdk, text, remedy)
        elif is_installed(name) and (fix := clients.missing_stock(library)):
            text = f"it sends through {name}, which has no instrumentor, so its calls get no span"
            yield Finding("warning", sdk, text, fix)


def library_of(sdk: str) -> str:
    """Return the client library of the installed release of `sdk`."""
    required = packages.requirements(sdk)
    return next((name for name in SENDS_THROUGH[sdk] if name in required), SENDS_THROUGH[sdk][0])
