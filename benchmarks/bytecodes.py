"""Counts the bytecodes that we add to a call: python -m benchmarks.bytecodes [CLIENT PATH].

The count repeats exactly on a busy machine, though it differs between versions of Python.
"Distinct" counts each bytecode once for each call. CPU time follows that number, because our code
runs with cold caches and a loop's later turns are nearly free. "Executed" is a mean, and includes
the work that is put off and done in batches. Given a client and a path, such as `httpx /ok`, it
lists the distinct bytecodes by function.
"""

import asyncio
import gc
import logging
import multiprocessing
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from . import sides
from .comparing import once
from .responder import running

CALLS = 32
#: The most distinct bytecodes that we may add to the stock instrumentor's, on Python 3.11.
LIMITS = {
    ("requests lean", "/ok"): 560,
    ("httpx", "/ok"): 500,
    ("aiohttp", "/ok"): 560,
    ("requests lean", "/error"): 4244,
    ("httpx", "/error"): 4100,
    ("aiohttp", "/error"): 4150,
}


def count(side):
    """Return the cheapest call's distinct bytecodes by function, and the mean number executed."""
    asyncio.set_event_loop(asyncio.new_event_loop())
    logging.getLogger("asyncio").disabled = True
    call, samples = side(), []

    def trace(frame, event, _):
        if event == "opcode":
            code = frame.f_code
            samples[-1].append((code.co_filename, code.co_name, id(code), frame.f_lasti))
        elif event == "call":
            # How often the event loop turns depends on when the answer comes.
            if frame.f_globals.get("__name__", "").startswith(("asyncio", "selectors")):
                return None
            frame.f_trace_opcodes, frame.f_trace_lines = True, False
        return trace

    for _ in range(CALLS + 8):
        once(call)
    gc.disable()
    sys._getframe().f_trace_opcodes = True  # Python 3.12 sends no such events otherwise.
    for _ in range(CALLS):
        samples.append([])
        sys.settrace(trace)
        once(call)
        sys.settrace(None)
    cheapest = min(map(set, samples), key=len)
    by_function = Counter(
        f"{'/'.join(Path(file).parts[-2:])} {name}" for file, name, *_ in cheapest
    )
    return by_function, sum(map(len, samples)) / CALLS


def added(name, url):
    results = []
    for side in sides.stock, partial(sides.ours, **sides.PROFILED):
        with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
            results.append(pool.submit(count, partial(side, name, url)).result(300))
    (theirs, their_mean), (ours, our_mean) = results
    ours.subtract(theirs)
    return ours, our_mean - their_mean


def main():
    with running() as url:
        if sys.argv[1:]:
            name, path = sys.argv[1:]
            for function, number in sorted((+added(name, url + path)[0]).items()):
                print(f"{number:6} {function}")
            return None
        is_over = False
        for (name, path), limit in LIMITS.items():
            distinct, executed = added(name, url + path)
            is_over |= distinct.total() > limit
            print(
                f"{name:15}{path:8}distinct {distinct.total():+5} (limit {limit:4})"
                f"   executed {executed:+6.0f}"
            )
    return "A count is over its limit." if is_over and sys.version_info[:2] == (3, 11) else None


if __name__ == "__main__":
    sys.exit(main())
