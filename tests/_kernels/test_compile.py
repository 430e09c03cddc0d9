"""The cache of compiled kernels. A new `Kernel` knows as little as a new process does."""

import errno
import os
import subprocess
import sys

import numba
import numpy as np
import pytest

from bignpm._kernels.compile import JIT, Kernel

pytestmark = pytest.mark.skipif(not JIT, reason="needs the compiler")


def triple(x):
    return 3 * x


def loads_from_the_cache(x=5):
    kernel = Kernel(triple, reorder_sums=False, allocates=True)
    assert kernel(x) == 3 * x
    return bool(kernel.compiled_for(x).stats.cache_hits)


def files_in(folder):
    return [path for path in folder.rglob("*") if path.is_file()]


@pytest.fixture
def saved(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert not loads_from_the_cache()
    (path,) = files_in(tmp_path)
    return path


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
def test_a_damaged_file_is_replaced(saved, damage):
    saved.write_bytes(damage(saved.read_bytes()))
    assert not loads_from_the_cache()
    assert loads_from_the_cache()


def test_the_sound_file_of_other_arguments_is_not_run(saved):
    assert not loads_from_the_cache(0.5)
    (other,) = set(files_in(saved.parent)) - {saved}
    other.write_bytes(saved.read_bytes())
    assert not loads_from_the_cache(0.5)


@pytest.mark.parametrize("reason", [errno.EROFS, errno.ENOSPC])
def test_a_damaged_file_that_cannot_be_replaced_is_passed_over(saved, monkeypatch, reason):
    def refuse(*_):  # even root, who may write anywhere
        raise OSError(reason, os.strerror(reason))

    saved.write_bytes(b"")
    monkeypatch.setattr(os, "replace", refuse)
    assert not loads_from_the_cache()
    assert files_in(saved.parent) == [saved]


def test_several_processes_heal_one_file_at_once(tmp_path):
    (tmp_path / "job.py").write_text(
        "from bignpm._kernels.compile import kernel\n"
        "@kernel()\n"
        "def triple(x):\n"
        "    return 3 * x\n"
        "print(triple(5), len(triple.compiled_for(5).stats.cache_hits))\n"
    )
    command = [sys.executable, str(tmp_path / "job.py")]
    options = {"env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}, "text": True}
    assert subprocess.check_output(command, **options) == "15 0\n"
    (path,) = files_in(tmp_path / "cache")
    path.write_bytes(b"")
    ranks = [subprocess.Popen(command, stdout=subprocess.PIPE, **options) for _ in range(2)]
    assert [rank.communicate()[0].split()[0] for rank in ranks] == ["15", "15"]
    assert subprocess.check_output(command, **options) == "15 1\n"
