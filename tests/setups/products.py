"""Runs commands in the environment that has the products, with all their reporting kept local.

The products stay out of pytest's own environment, where it would load their plugins.
"""

import os
import re
import subprocess

from tests.support.manual import page
from tests.support.processes import ROOT

VENV = ROOT / ".venv-setups"
_KEY = "00000000-0000-0000-0000-000000000000"


def install_guard():
    [packages] = VENV.glob("lib/python*/site-packages")
    line = "import os; 'SETUPS_REFUSALS' in os.environ and __import__('tests.setups.guard')"
    (packages / "setups_guard.pth").write_text(f"{ROOT}\n{line}\n")


def switches(backend, statsd_port):
    """Return the variables that point each exporter at `backend` and switch the rest off."""
    return {
        # Azure asks the VM metadata service, fetches settings, and reports on itself.
        "APPLICATIONINSIGHTS_CONNECTION_STRING": (
            f"InstrumentationKey={_KEY};IngestionEndpoint={backend.url};LiveEndpoint={backend.url}"
        ),
        "APPLICATIONINSIGHTS_CONTROLPLANE_DISABLED": "true",
        "APPLICATIONINSIGHTS_SDKSTATS_DISABLED": "true",
        "APPLICATIONINSIGHTS_STATSBEAT_DISABLED_ALL": "true",
        "OTEL_EXPERIMENTAL_RESOURCE_DETECTORS": "otel",
        # ddtrace talks to a local agent from native code, and fetches feature flags from a CDN.
        "DD_TRACE_AGENT_URL": backend.url,
        "DD_DOGSTATSD_URL": f"udp://127.0.0.1:{statsd_port}",
        "DD_CRASHTRACKING_ENABLED": "false",
        "DD_FEATURE_FLAGS_ENABLED": "false",
        "DD_INSTRUMENTATION_TELEMETRY_ENABLED": "false",
        "DD_REMOTE_CONFIGURATION_ENABLED": "false",
        "DD_SYMBOL_DATABASE_UPLOAD_ENABLED": "false",
        "DD_TRACE_STATS_COMPUTATION_ENABLED": "false",
        "LOGFIRE_SEND_TO_LOGFIRE": "false",
        "LOGFIRE_CONSOLE": "false",
        "SENTRY_DSN": f"http://key@{backend.host}/1",
        "OTEL_EXPORTER_OTLP_ENDPOINT": backend.url,
        "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",
    }


def example(language, containing):
    """Return the one code block of deploying.md that contains this text."""
    blocks = re.findall(rf"(?ms)^```{language}\n(.*?)^```", page("deploying.md"))
    [code] = [code for code in blocks if containing in code]
    return code


class Products:
    def __init__(self, folder, variables):
        self.folder = folder
        self.refusals = folder / "refusals"
        self.refusals.touch()
        # Nothing else is inherited, so no product finds a key or a host of the developer's.
        self.variables = {
            "PATH": f"{VENV / 'bin'}{os.pathsep}{os.defpath}",
            "HOME": str(folder),
            "TMPDIR": str(folder),
            "SETUPS_REFUSALS": str(self.refusals),
            **variables,
        }

    def shell(self, script, check=True, **variables):
        done = subprocess.run(
            ["sh", "-ec", script],
            env={**self.variables, **variables},
            cwd=self.folder,
            capture_output=True,
            text=True,
            timeout=110,
        )
        assert not check or done.returncode == 0, done.stdout + done.stderr
        return done

    def python(self, code, **variables):
        (self.folder / "app.py").write_text(code)
        return self.shell("python app.py", **variables)
