"""A first call in a new process, imports included."""

import subprocess
import sys

from .field import from_checkout

_EMPTY_CACHE = """
import os, tempfile
cache = tempfile.TemporaryDirectory()
os.environ["NUMBA_CACHE_DIR"] = cache.name
"""
_CALLS = {"largest": 70, "modes": 70, "shift": 70, "reduce": 70, "large modes": 447}


def _script(call):
    return from_checkout("first_calls").script(call.split()[-1], _CALLS[call])


class FirstCall:
    params, param_names = list(_CALLS), ["call"]
    number, repeat, rounds, warmup_time, timeout = 1, 3, 1, 0, 600

    def setup(self, call):
        subprocess.run([sys.executable, "-c", _script(call)], check=True)

    def timeraw_cached(self, call):
        return _script(call)

    def timeraw_empty_cache(self, call):
        return _script(call), _EMPTY_CACHE
