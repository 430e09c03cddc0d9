"""The cache of compiled kernels. A new `Kernel` knows as little as a new process does."""

import errno
import logging
import os
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

from benchmarks import first_calls
from bignpm import dominant_subspace, gallery
from bignpm._kernels import cache, sparse
from bignpm._kernels.compile import JIT, Kernel

pytestmark = pytest.mark.skipif(not JIT, reason="needs the compiler")


def triple(x):
    return 3 * x


@pytest.fixture
def loads(log):
    """Whether a kernel comes from the cache."""
    log.set_level(logging.DEBUG, logger="bignpm")

    def loads(x=5):
        log.clear()
        assert Kernel(triple, reorder_sums=False, allocates=False)(x) == 3 * x
        return "compiling" not in log.text

    return loads


def files_in(folder):
    return [path for path in folder.rglob("*") if path.is_file()]


@pytest.fixture
def saved(tmp_path, monkeypatch, loads):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert not loads()
    (path,) = files_in(tmp_path)
    return path


def refuse_writes(monkeypatch, folder, reason=errno.EROFS):
    """As a read-only file system does, even to root."""
    create = os.open

    def guarded(path, flags, *rest, **options):
        if flags & os.O_CREAT and Path(path).is_relative_to(folder):
            raise OSError(reason, os.strerror(reason))
        return create(path, flags, *rest, **options)

    monkeypatch.setattr(os, "open", guarded)


def with_a_flipped_bit(content):
    garbled = bytearray(content)
    garbled[len(content) // 8] ^= 1  # within the machine code, of which pickle checks nothing
    return garbled


@pytest.mark.parametrize(
    "damage",
    [
        lambda _: b"",
        lambda content: content[: len(content) // 2],
        lambda content: bytes(len(content)),
        lambda content: np.random.default_rng(0).bytes(len(content)),
        with_a_flipped_bit,
    ],
    ids=["empty", "truncated", "zeros", "noise", "one bit"],
)
def test_a_damaged_file_is_replaced(saved, loads, damage):
    saved.write_bytes(damage(saved.read_bytes()))
    assert not loads()
    assert loads()


def test_the_sound_file_of_other_arguments_is_not_run(saved, loads):
    assert not loads(0.5)
    (other,) = set(files_in(saved.parent)) - {saved}
    other.write_bytes(saved.read_bytes())
    assert not loads(0.5)


@pytest.mark.parametrize("reason", [errno.EROFS, errno.ENOSPC])
def test_a_damaged_file_that_cannot_be_replaced_is_passed_over(saved, loads, monkeypatch, reason):
    saved.write_bytes(b"")
    refuse_writes(monkeypatch, saved.parent, reason)
    assert not loads()
    assert not loads()
    assert files_in(saved.parent) == [saved]


def test_a_read_only_cache_is_used(saved, loads, monkeypatch):
    refuse_writes(monkeypatch, saved.parent)
    assert loads()


def test_the_users_cache_adds_to_that_of_a_read_only_installation(tmp_path, monkeypatch, loads):
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    cache.file_name(triple, ())  # which reads the true sources, once
    monkeypatch.setattr(cache, "_SOURCES", tmp_path / "image")
    monkeypatch.setattr(cache, "user_cache_dir", lambda *_, **__: tmp_path / "home")
    assert not loads()
    refuse_writes(monkeypatch, tmp_path / "image")
    assert loads()
    assert not loads(0.5)
    assert loads(0.5)
    assert [len(files_in(tmp_path / name)) for name in ("image", "home")] == [1, 1]


def test_several_processes_heal_one_file_at_once(tmp_path):
    (tmp_path / "job.py").write_text(
        "import logging, sys\n"
        "from bignpm._kernels.compile import kernel\n"
        "logging.basicConfig(stream=sys.stdout)\n"
        "logging.getLogger('bignpm').setLevel(logging.DEBUG)\n"
        "@kernel()\n"
        "def triple(x):\n"
        "    return 3 * x\n"
        "print(triple(5))\n"
    )
    command = [sys.executable, str(tmp_path / "job.py")]
    options = {"env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}, "text": True}
    assert "compiling" in subprocess.check_output(command, **options)
    (path,) = files_in(tmp_path / "cache")
    path.write_bytes(b"")
    ranks = [subprocess.Popen(command, stdout=subprocess.PIPE, **options) for _ in range(2)]
    assert [rank.communicate()[0].split()[-1] for rank in ranks] == ["15", "15"]
    assert subprocess.check_output(command, **options) == "15\n"


@pytest.mark.parametrize("name", first_calls.CALLS)
def test_a_small_problem_compiles_nothing(name, monkeypatch):
    def refuse(*_):
        pytest.fail("a kernel was called")

    monkeypatch.setattr(Kernel, "compiled_for", refuse)
    exec(first_calls.script(name, first_calls.SMALL), {})


def test_compiling_shows_in_the_progress(tmp_path, monkeypatch, capsys, caplog):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(sparse._recurrence, "_compiled", {})
    caplog.set_level(logging.WARNING)
    dominant_subspace(gallery.markov(16_000), 8, progress=True)
    assert capsys.readouterr().err.count("compiling kernels") == 1
