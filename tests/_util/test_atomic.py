"""An output file appears whole or not at all, and keeps its permissions."""

import os
import struct
from unittest import mock

import pytest

from bignpm._util.atomic import atomic_write


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "result"
    path.write_bytes(b"old")
    with pytest.raises(KeyboardInterrupt), atomic_write(path) as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert [each.read_bytes() for each in tmp_path.iterdir()] == [b"old"]


def test_the_new_content_appears_only_at_the_end(tmp_path):
    path = tmp_path / "result"
    with atomic_write(path) as file:
        file.write(b"new")
        assert not path.exists()
    assert [each.read_bytes() for each in tmp_path.iterdir()] == [b"new"]


def replace(path):
    """Returns the mode that the draft had while it was written."""
    with atomic_write(path) as file:
        file.write(b"new")
        return mode_of(file.name)


def mode_of(path):
    return os.stat(path).st_mode & 0o777


@pytest.fixture
def old(tmp_path):
    if os.name != "posix":
        pytest.skip("needs POSIX permissions")
    (tmp_path / "result").write_bytes(b"old")
    usual = os.umask(0o022)
    yield tmp_path / "result"
    os.umask(usual)


@pytest.mark.parametrize("mode", [0o600, 0o640, 0o666, 0o400, 0o751], ids=oct)
@pytest.mark.parametrize("name", ["result", "link"])
def test_a_replaced_file_keeps_its_mode_and_the_draft_is_private(old, mode, name):
    old.chmod(mode)
    (link := old.with_name("link")).symlink_to(old)
    assert replace(old.with_name(name)) == 0o600
    assert (old.read_bytes(), mode_of(old), link.is_symlink()) == (b"new", mode, True)


def test_a_new_file_follows_the_umask(old):
    replace(new := old.with_name("new"))
    assert mode_of(new) == 0o644


def test_a_pipe_is_not_replaced_by_a_file(old):
    os.mkfifo(pipe := old.with_name("pipe"))
    with pytest.raises(OSError, match="a pipe"):
        replace(pipe)
    assert pipe.is_fifo()


@pytest.fixture
def foreign(old):
    if os.geteuid():
        pytest.skip("only root can give a file away")
    os.chown(old, 1234, 4321)
    return old


def test_a_replaced_file_keeps_its_owner_and_group(foreign):
    replace(foreign)
    assert (foreign.stat().st_uid, foreign.stat().st_gid) == (1234, 4321)


@pytest.mark.parametrize(("before", "after"), [(0o660, 0o600), (0o664, 0o644), (0o604, 0o600)])
def test_another_group_gains_nothing(foreign, before, after):
    foreign.chmod(before)
    with mock.patch("os.fchown", side_effect=PermissionError):
        replace(foreign)
    assert mode_of(foreign) == after


def let_one_user_read(path, kind):
    """Set an access list as Linux stores it, in which the file's group may do nothing."""
    entries = [(0x01, 6, -1), (0x02, 4, 1234), (0x04, 0, -1), (0x10, 4, -1), (0x20, 0, -1)]
    content = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *each) for each in entries)
    try:
        os.setxattr(path, f"system.posix_acl_{kind}", content)
    except (OSError, AttributeError):
        pytest.skip("needs POSIX access lists")
    return content


def test_a_replaced_file_keeps_its_access_list(old):
    content = let_one_user_read(old, "access")
    replace(old)
    assert os.getxattr(old, "system.posix_acl_access") == content


def test_a_replaced_file_gains_no_access_list_from_its_folder(old):
    let_one_user_read(old.parent, "default")
    replace(old)
    assert "system.posix_acl_access" not in os.listxattr(old)
