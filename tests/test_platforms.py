"""What the dependencies do under limits, and what other systems and builds lack."""

import builtins
import ctypes
import io
import logging
import os
import subprocess
import sys
import textwrap
import tomllib
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import scipy.io
import scipy.linalg.cython_lapack
import scipy.sparse as sp
import threadpoolctl
from packaging.requirements import Requirement
from promises import ROOT

import bignpm
from bignpm import gallery
from bignpm._io.formats import matrix_market
from bignpm._kernels import threads
from bignpm._linalg import lapack
from bignpm._linsolve import direct, solvers
from bignpm._ordering import metis
from bignpm._util import memory

linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's signals and limits")
needs_metis = pytest.mark.skipif(not metis.installed(), reason="pymetis is not installed")


def run(script, *arguments, **options):
    command = [sys.executable, "-c", textwrap.dedent(script), *map(str, arguments)]
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "cwd": ROOT} | options
    return subprocess.run(command, text=True, timeout=120, check=False, **options)


@linux
@needs_metis
def test_sigterm_reaches_its_handler_while_a_worker_thread_calls_metis():
    done = run("""
        import os, signal, subprocess, sys, threading, time
        import numpy as np, scipy.sparse as sp, bignpm, pymetis
        from bignpm._ordering import metis
        n, heard, found = 150 * 150, [], []
        graph = sp.csr_array(bignpm.gallery.heat((150, 150)) != 0) > sp.eye_array(n, dtype=bool)
        signal.signal(signal.SIGTERM, lambda *_: heard.append(1))
        def work():
            found.append(metis.nested_dissection(graph, np.ones(n, int)))
            found.append(metis.recursive_bisection(graph, 64, np.ones(n, int)))
        repeat = f'''if True:
            import os, time
            while os.getppid() == {os.getpid()}:
                os.kill({os.getpid()}, {signal.SIGTERM})
                time.sleep(0.005)'''
        with subprocess.Popen([sys.executable, "-c", repeat]) as sender:
            while not heard:
                time.sleep(0.01)
            (worker := threading.Thread(target=work)).start()
            worker.join()
            sender.kill()
        work()
        assert np.array_equal(found[:2], found[2:])
    """)
    assert (done.returncode, done.stderr) == (0, "")


@pytest.fixture
def market_file(tmp_path):
    scipy.io.mmwrite(tmp_path / "a.mtx", gallery.heat((30, 20)), symmetry="general")
    return tmp_path / "a.mtx"


@linux
def test_a_matrix_market_file_is_read_where_no_thread_can_start(market_file):
    script = """
        import resource, sys, psutil, scipy.io, bignpm
        load, expected = bignpm.load_matrix, bignpm.gallery.heat((30, 20))
        room = psutil.Process().memory_info().vms + 2**28
        resource.setrlimit(resource.RLIMIT_AS, (room, resource.RLIM_INFINITY))
        assert abs(load(sys.argv[1]) - expected).max() == 0
    """

    def with_stacks_that_do_not_fit():
        import resource

        resource.setrlimit(resource.RLIMIT_STACK, (2**29, 2**29))

    done = run(script, market_file, preexec_fn=with_stacks_that_do_not_fit)
    assert (done.returncode, done.stderr) == (0, "")


def test_reading_leaves_scipys_number_of_threads_as_it_was(market_file):
    def counts():
        pools = threadpoolctl.threadpool_info()
        return [pool["num_threads"] for pool in pools if pool["internal_api"] == "scipy_mmio"]

    with threadpoolctl.threadpool_limits({"scipy": 3}), ThreadPoolExecutor(4) as pool:
        list(pool.map(bignpm.load_matrix, [market_file] * 12))
        assert counts() == [3]


def test_a_lack_of_memory_is_not_blamed_on_the_file(market_file, monkeypatch):
    def exhausted(*_):
        raise MemoryError

    monkeypatch.setattr(matrix_market, "is_tidy", exhausted)
    with pytest.raises(ValueError, match="within the memory limit: raise the limit"):
        bignpm.load_matrix(market_file)


@linux
@pytest.mark.parametrize(("variable", "expected"), [("", 3), ("8", 3), ("2", 2)])
def test_threads_keep_to_the_cpu_quota_of_a_container(monkeypatch, variable, expected):
    quota, real_open, exists = "/sys/fs/cgroup/cpu.max", open, os.path.exists

    def opened(path, *arguments, **options):
        if path == quota:
            return io.StringIO("250000 100000")  # as by docker run --cpus 2.5
        return real_open(path, *arguments, **options)

    monkeypatch.setattr(builtins, "open", opened)
    monkeypatch.setattr(os.path, "exists", lambda path: path == quota or exists(path))
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)))
    monkeypatch.setattr(threads, "within_quota", threads.within_quota.__wrapped__)
    monkeypatch.setattr(threads, "_VARIABLES", ["BIGNPM_NUM_THREADS"])
    monkeypatch.setenv("BIGNPM_NUM_THREADS", variable)
    assert threads.count_for(1e12) == expected


def test_threads_are_counted_after_the_main_thread_has_ended():
    done = run("""
        import threading
        from bignpm._kernels import threads
        def count():
            threading.main_thread().join()
            print(threads.within_quota(2))
        threading.Thread(target=count).start()
    """)
    assert done.stdout in ("1\n", "2\n"), done.stderr


def test_the_machines_memory_limits_a_task_on_a_system_without_proc(monkeypatch):
    monkeypatch.setattr(memory, "_fields", lambda _: {})
    monkeypatch.setattr(memory, "_left_in_cgroup", lambda: np.inf)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=2e8))
    monkeypatch.setattr(psutil, "swap_memory", lambda: SimpleNamespace(free=1e8))
    with pytest.raises(MemoryError, match=r"only 0\.3 GB are available"):
        memory.require_memory(1e9, "a task", "take less")


@linux
def test_the_command_line_needs_no_name_that_windows_lacks(market_file, tmp_path):
    script = """
        import os, signal, sys
        import numba, scipy.io, scipy.sparse.linalg, loky, psutil  # they know their platform
        for module, names in (
            (signal, "SIGPIPE SIGKILL SIGHUP SIGALRM SIGUSR1 pthread_sigmask"),
            (os, "sched_getaffinity sched_yield register_at_fork fork getxattr setxattr fchown"),
        ):
            for name in names.split():
                delattr(module, name)
        sys.modules["resource"] = sys.modules["fcntl"] = None
        from bignpm._cli import main
        sys.exit(main(["subspace", sys.argv[1], "-r", "2", "-o", sys.argv[2]]))
    """
    reader, writer = os.pipe()
    os.close(reader)  # as head does, once it has seen enough
    done = run(script, market_file, tmp_path / "found.npz", stdout=writer)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, "")
    assert (tmp_path / "found.npz").exists()


@pytest.mark.parametrize("dtype", [float, complex])
def test_the_schur_form_with_a_lapack_of_64_bit_integers(monkeypatch, dtype):
    """NumPy's wheels bring such a LAPACK, which stands in for that of such a build of SciPy."""
    name = "dgees" if dtype is float else "zgees"
    paths = [pool["filepath"] for pool in threadpoolctl.threadpool_info()]
    if not (wide := [path for path in paths if "scipy_openblas64" in path]):
        pytest.skip("needs NumPy's own OpenBLAS")
    function = getattr(ctypes.CDLL(wide[0]), f"scipy_{name}_64_")
    capsule = ctypes.PYFUNCTYPE(ctypes.py_object, *[ctypes.c_void_p] * 3)(
        ("PyCapsule_New", ctypes.pythonapi)
    )(ctypes.cast(function, ctypes.c_void_p), b"gees", None)
    monkeypatch.setitem(scipy.linalg.cython_lapack.__pyx_capi__, name, capsule)
    blas = scipy.show_config(mode="dicts")["Build Dependencies"]["blas"]
    monkeypatch.setitem(blas, "cython blas ilp64", True)
    monkeypatch.setattr(lapack, "QUICK_ROWS", 0)
    matrix = np.random.default_rng(0).standard_normal((40, 80)).view(dtype)[:, :40]
    T, Z = lapack.schur_form(matrix)
    np.testing.assert_allclose(Z @ T @ Z.conj().T, matrix, atol=1e-12)
    assert not np.tril(T, -2).any()


@pytest.mark.parametrize(("machine", "needed"), [("aarch64", False), ("x86_64", True)])
def test_linux_on_arm_requires_no_package_without_a_wheel(machine, needed):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    system = {"sys_platform": "linux", "platform_machine": machine}
    requirements = map(Requirement, project["dependencies"])
    names = {each.name for each in requirements if not each.marker or each.marker.evaluate(system)}
    assert ("pyamg" in names, "pymetis" in names) == (needed, needed)


def test_without_pyamg_lu_takes_over_or_the_extra_is_named(monkeypatch, caplog):
    monkeypatch.setitem(sys.modules, "pyamg", None)
    monkeypatch.setattr(solvers, "prefers_lu", lambda *_, **__: False)
    matrix, b = sp.csr_array(2 * sp.eye_array(600) - gallery.heat((30, 20))), np.ones((600, 1))
    with pytest.raises(ImportError, match=r"pyamg .*\[amg\]"):
        solvers.linear_solver(matrix, "amg")
    with caplog.at_level(logging.INFO, "bignpm"):
        np.testing.assert_allclose(matrix @ solvers.linear_solver(matrix).solve(b), b)
    assert "turning to sparse LU, because pyamg" in caplog.text
    monkeypatch.setattr(direct, "obstacle", lambda *_: "the factors would not fit")
    with pytest.raises(bignpm.LinearSolveError, match=r"\[amg\].*would not fit"):
        solvers.linear_solver(matrix)
