import fcntl
import os

import pytest

from bidsapp.store.atomic import atomic_file, remove_abandoned, write_bytes


def test_a_failure_leaves_the_earlier_file_and_nothing_else(tmp_path):
    write_bytes(tmp_path / "a", b"old")
    with pytest.raises(KeyboardInterrupt), atomic_file(tmp_path / "a"):
        raise KeyboardInterrupt
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_a_sweep_spares_living_writers_here_and_on_other_machines(tmp_path):
    with atomic_file(tmp_path / "a"):
        living = set(tmp_path.iterdir())
        killed, elsewhere, old = (
            tmp_path / f"{start}{'0' * 16}.part" for start in (min(living).name[:9], ".00000000", ".00000001")
        )
        for path in (killed, killed.with_name(f"{killed.stem}-0.part"), elsewhere, old):
            path.touch()
        os.utime(old, (0, 0))
        remove_abandoned(tmp_path)
        assert set(tmp_path.iterdir()) == {*living, elsewhere}


def test_a_sweep_between_making_and_locking_a_file_loses_nothing(tmp_path, monkeypatch):
    def sweep_first(file, how):
        monkeypatch.undo()
        remove_abandoned(tmp_path)
        assert not list(tmp_path.iterdir())
        fcntl.flock(file, how)

    monkeypatch.setattr(fcntl, "flock", sweep_first)
    write_bytes(tmp_path / "a", b"whole")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"whole"]
