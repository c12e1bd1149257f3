"""Results folders on file systems that behave otherwise than this one, which is mocked."""

import errno
import os

import filelock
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


def test_without_flock_the_lock_of_a_killed_batch_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr("tvws_abm.experiments.batches.store.FileLock", filelock.SoftFileLock)
    tv.batch(TINY, 1, out=tmp_path)
    (tmp_path / ".lock").write_text("1\nanother-node\n")
    with pytest.raises(tv.InputError, match=r"If it was killed.* delete \S+\.lock and try again"):
        tv.batch(TINY, 2, out=tmp_path)
    (tmp_path / ".lock").unlink()
    assert len(tv.batch(TINY, 2, out=tmp_path).runs) == 2
