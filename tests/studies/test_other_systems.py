"""Results folders on file systems that behave otherwise than this one, which is mocked."""

import errno
import os

import pytest

import tvws_abm as tv

TINY = {"episodes": 1, "users": {"total": 10}}


def test_a_folder_that_denies_writing_is_refused_at_the_first_try(tmp_path, monkeypatch):
    tries = []

    def denied(path, *_, **__):
        tries.append(path)
        raise PermissionError(errno.EACCES, "Permission denied")

    with monkeypatch.context() as patch:
        patch.setattr(os, "open", denied)
        with pytest.raises(tv.InputError, match="cannot be the results folder: Permission denied"):
            tv.batch(TINY, 1, out=tmp_path)
    assert len(tries) == 1


@pytest.mark.parametrize("command", [lambda out: tv.batch(TINY, 1, out=out), lambda out: tv.run(TINY).save(out)])
def test_without_locks_a_file_stands_in_and_that_of_a_killed_command_is_named(tmp_path, monkeypatch, command):
    def no_locks(*_, **__):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("tvws_abm.results.folder.FileLock", no_locks)
    (tmp_path / ".tvws-abm.held").write_text("1\nanother-node\n")
    with pytest.raises(tv.InputError, match=r"If it was killed.* delete \S+\.tvws-abm\.held and try again"):
        command(tmp_path)
    (tmp_path / ".tvws-abm.held").unlink()
    command(tmp_path)
    assert not list(tmp_path.glob(".*"))
