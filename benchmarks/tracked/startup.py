"""A first solve in a new process, imports included."""

import subprocess
import sys

_SOLVE = "import bignpm; bignpm.dominant_subspace(bignpm.gallery.heat((60, 50)), 4)"
_EMPTY_CACHE = """
import os, tempfile
cache = tempfile.TemporaryDirectory()
os.environ["NUMBA_CACHE_DIR"] = cache.name
"""


class FirstSolve:
    number, repeat, rounds, warmup_time = 1, 3, 1, 0

    def setup(self):
        subprocess.run([sys.executable, "-c", _SOLVE], check=True)

    def timeraw_cached(self):
        return _SOLVE

    def timeraw_empty_cache(self):
        return _SOLVE, _EMPTY_CACHE
