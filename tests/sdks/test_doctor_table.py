"""`doctor`'s table of SDKs agrees with each SDK's installed source, and with the manual."""

import re
from importlib import metadata

import pytest

from otel_errenvelope._cli.doctor import packages, sdks

from ..support.manual import page

# These SDKs leave the sending to a package that they require.
TRANSPORTS = {"elasticsearch": "elastic-transport", "sendgrid": "python-http-client"}


@pytest.mark.parametrize("sdk", sdks.SENDS_THROUGH)
def test_the_sdk_imports_its_library(sdk):
    if not packages.version(sdk):
        pytest.skip("it is not installed")
    library = sdks.library_of(sdk)
    assert library == sdks.SENDS_THROUGH[sdk][0]
    assert sdk not in TRANSPORTS or TRANSPORTS[sdk] in packages.requirements(sdk)
    module = "urllib.request" if library == "urllib" else library
    imports = re.compile(rf"(?m)^\s*(import|from) {module}\b")
    files = metadata.files(TRANSPORTS.get(sdk, sdk))
    assert any(imports.search(file.read_text("utf-8")) for file in files if file.suffix == ".py")


def test_the_manual_names_the_same_libraries():
    rows = re.findall(r"(?m)^\| (\w+[\w-]*)[^|]* \| (\w+)[^|]*\|", page("sdks.md"))[1:]
    manual = {name.replace("Azure", "azure-core"): library for name, library in rows}
    assert len(manual) > 10
    assert manual == {name: sdks.SENDS_THROUGH[name][0] for name in manual}
