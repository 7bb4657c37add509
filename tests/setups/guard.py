"""Refuses every address but loopback in a product's process, and writes each refusal to a file.

A .pth file imports this as Python starts, before `ddtrace-run` or `opentelemetry-instrument` starts
anything. It cannot see the sockets of native code, which only the switches in products.py control.
"""

import os

from tests.sdks import isolation


class Refusals:
    def append(self, address):
        with open(os.environ["SETUPS_REFUSALS"], "a") as file:
            print(address, file=file)


isolation.refused = Refusals()
isolation.isolate(os.environ["HOME"])
