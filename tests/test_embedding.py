"""The solver as a guest in other programs."""

import os
import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp

from bignpm import dominant_subspace

pytestmark = pytest.mark.usefixtures("whole_matrix")

linux = pytest.mark.skipif(sys.platform != "linux", reason="needs fork, signals and /proc")
PRELUDE = """
import os, sys, numpy as np, scipy.sparse as sp, bignpm
import bignpm._eigen.reducible.solve
bignpm._eigen.reducible.solve.strong_components = lambda *_: None  # iterate on the diagonal

def solve(n=400, **options):
    A = sp.diags_array(np.r_[3, 2, np.linspace(-1, 1, n)])
    found = bignpm.dominant_subspace(A, 2, **options)
    assert abs(found.eigenvalues - [3, 2]).max() < 1e-9
"""


def run(script, **environment):
    code = PRELUDE + textwrap.dedent(script)
    done = subprocess.run(
        [sys.executable, "-W", "error::RuntimeWarning", "-c", code],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert (done.returncode, done.stderr) == (0, "")


def test_concurrent_calls_give_the_results_of_lone_ones():
    A = sp.diags_array(np.r_[3, 2, np.linspace(-1, 1, 60_000)], format="csr")

    def solve(rng):
        return dominant_subspace(A, 2, rng=rng, threads=2).basis

    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(solve, range(4)))
    assert all(np.array_equal(basis, solve(rng)) for rng, basis in enumerate(together))


@linux
def test_a_worker_forked_after_a_threaded_solve():
    run("""
        import multiprocessing, threading, warnings
        warnings.simplefilter("ignore", DeprecationWarning)  # of fork, in any threaded process
        solve(60_000, threads=2)
        assert threading.active_count() > 1
        with multiprocessing.get_context("fork").Pool(1) as pool:
            pool.apply(solve, (60_000,), {"threads": 2})
    """)


def test_without_the_compiler():
    run("solve(left=True); solve(shift=2.6); solve(method='natural')", NUMBA_DISABLE_JIT="1")


def test_a_generic_cpu_with_nowhere_to_keep_compiled_code(tmp_path):
    (tmp_path / "file").touch()
    run(
        """
        import tempfile
        def refuse(*args, **options):  # even root, who may write anywhere
            raise PermissionError("read-only file system")
        tempfile.TemporaryFile = refuse  # by which Numba tries each folder
        solve()
        """,
        NUMBA_CPU_NAME="generic",
        NUMBA_CPU_FEATURES="",
        NUMBA_CACHE_DIR=str(tmp_path / "file" / "cache"),
    )


@linux
def test_ctrl_c_ends_an_endless_run_and_the_next_one_works():
    run("""
        import signal, threading
        signal.signal(signal.SIGINT, signal.default_int_handler)
        n = 100_000
        A = sp.csr_array((np.ones(n), (np.arange(n), (np.arange(n) + 1) % n)))
        timer = threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT))
        def arm(progress):
            if not timer.ident:
                timer.start()
        try:
            bignpm.dominant_subspace(A, 1, threads=2, callback=arm, max_products=10**9)
        except KeyboardInterrupt:
            solve(60_000, threads=2)
        else:
            sys.exit("not interrupted")
    """)


@linux
def test_a_job_beyond_the_ulimit_is_refused_with_its_size():
    run("""
        import resource
        solve()
        used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + 2**29, resource.RLIM_INFINITY))
        try:
            solve(3_000_000)
        except MemoryError as error:
            assert "GB are available" in str(error), error
        else:
            sys.exit("not refused")
        solve()
    """)
