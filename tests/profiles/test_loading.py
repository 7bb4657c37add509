"""Profiles load from wherever Python imports the package, and their absence is survived."""

import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import otel_errenvelope

PACKAGE = Path(otel_errenvelope.__file__).parent
PROGRAM = """
import sys
sys.path.insert(0, sys.argv[1])
{before}
import otel_errenvelope
assert otel_errenvelope.__file__.startswith(sys.argv[1])
for url in ["https://api.stripe.com", "https://api.acme.example", "https://gateway.test"]:
    error = otel_errenvelope.decode(402, {{}}, b'{{"error": {{"code": "no"}}}}', url=url)
    print(error.vendor, error.code, error.category)
"""
ACME = 'format = 1\nhosts = "api.acme.example"\n[codes]\nno = "empty"'
WITHOUT_PROFILES = ["None no billing"] * 3


@pytest.fixture(autouse=True)
def _gateway(monkeypatch):
    monkeypatch.setenv("OTEL_PYTHON_ERRENVELOPE_HOSTS", "gateway.test=stripe")


def run(place, before=""):
    command = [sys.executable, "-c", PROGRAM.format(before=before), str(place)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60, check=False)
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines(), done.stderr.splitlines()


def copy_of_package(folder):
    ignored = shutil.ignore_patterns("__pycache__")
    return shutil.copytree(PACKAGE, folder / PACKAGE.name, ignore=ignored) / "_profiles" / "vendors"


def test_ours_and_another_packages_load_from_a_zip(tmp_path):
    with zipfile.ZipFile(tmp_path / "app.zip", "w") as archive:
        for file in [*PACKAGE.rglob("*.py"), *PACKAGE.rglob("*.toml")]:
            archive.write(file, file.relative_to(PACKAGE.parent))
        archive.writestr("acme/__init__.py", "")
        archive.writestr("acme/profiles/__init__.py", "")
        archive.writestr("acme/profiles/acme.toml", ACME)
        archive.writestr("acme-1.dist-info/METADATA", "Name: acme\nVersion: 1")
        archive.writestr(
            "acme-1.dist-info/entry_points.txt", "[otel_errenvelope.profiles]\nacme = acme.profiles"
        )
    expected = ["stripe no declined", "acme no empty", "stripe no declined"]
    assert run(tmp_path / "app.zip") == (expected, [])


def test_without_the_files(tmp_path):
    shutil.rmtree(copy_of_package(tmp_path))
    lines, [warning] = run(tmp_path)
    assert lines == WITHOUT_PROFILES
    assert "profiles cannot be loaded (FileNotFoundError" in warning


def test_without_a_toml_parser(tmp_path, monkeypatch):
    (tmp_path / "acme.toml").write_text(ACME)
    monkeypatch.setenv("OTEL_PYTHON_ERRENVELOPE_PROFILES", str(tmp_path))
    lines, [warning] = run(PACKAGE.parent, "sys.modules['tomllib'] = sys.modules['tomli'] = None")
    assert lines == WITHOUT_PROFILES
    assert "profiles cannot be loaded (ModuleNotFoundError" in warning


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b'hosts = ["api.acme.example"]\n[codes', "not valid TOML"),
        (b"# caf\xe9", "line 1 is not UTF-8"),
        (ACME.replace("empty", "nonsense").encode(), "codes.no: 'nonsense' is no category"),
        (b'format = 1\nextends = "gone"', "extends: no built-in profile is named 'gone'"),
    ],
)
def test_a_damaged_file_costs_only_its_own_profile(tmp_path, monkeypatch, content, cause):
    monkeypatch.setenv("OTEL_PYTHON_ERRENVELOPE_HOSTS", "gateway.test=stripe,other.test=acme")
    (copy_of_package(tmp_path) / "acme.toml").write_bytes(content)
    lines, [warning] = run(tmp_path)
    assert lines == ["stripe no declined", "None no billing", "stripe no declined"]
    assert f"acme.toml: {cause}" in warning
