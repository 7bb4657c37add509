"""An import in the middle of a call can deadlock, or leave a module locked in a forked child."""

import pytest

from tests.support.processes import python


@pytest.mark.parametrize("loaded", ["zstandard", "brotlicffi"])
def test_a_compression_library_that_is_loaded_is_preferred(loaded):
    encoding, real = ("zstd", "zstandard") if loaded == "zstandard" else ("br", "brotli")
    pytest.importorskip(real, "1.2" if real == "brotli" else None)
    code = f"""
import sys, types, {real}
from otel_errenvelope._decoding.bodies.compression import decompress
sys.modules["{loaded}"] = sys.modules.pop("{real}")
sys.meta_path.insert(0, types.SimpleNamespace(find_spec=lambda name, *_: print(name)))
print(decompress({real}.compress(b"plain"), "{encoding}", 100).data)
"""
    assert python(code).stdout == "b'plain'\n"


def test_decoding_imports_nothing():
    code = """
import gzip, sys
from otel_errenvelope._decoding import decoder
from otel_errenvelope._model import Body

text = '{"code": "a", "message": "Rate limit: 5. Retry after 2026-02-10T10:15:00Z"}'
bodies = [text.encode(), b"<Error><Code>a</Code></Error>", b"\\xef\\xbb\\xbf" + text.encode()]
# These are put together by hand, since encoding them would load the codecs.
for width, mark in ((2, ""), (2, "\\ufeff"), (4, "\\ufeff")):
    for order in ("little", "big"):
        bodies.append(b"".join(ord(char).to_bytes(width, order) for char in mark + text))
headers = {"content-encoding": "gzip", "retry-after": "Sun, 15 Jun 2025 15:07:10 GMT"}
before = set(sys.modules)
errors = [decoder.read(429, headers, Body(gzip.compress(body)), 4096, None) for body in bodies]
print({each.error.code for each in errors}, set(sys.modules) - before)
"""
    assert python(code).stdout == "{'a'} set()\n"
