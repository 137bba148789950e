import pytest

from bidsapp.store import ledger, stamps
from tests.store.study import Study


@pytest.fixture
def study(tmp_path):
    """One subject with two runs of a task."""
    study = Study(tmp_path / "study")
    for run in (1, 2):
        study.scan(f"sub-01_task-cards_run-{run}", run)
    return study


@pytest.fixture
def cohort(tmp_path):
    """Three subjects with one run each."""
    study = Study(tmp_path / "study")
    for subject in (1, 2, 3):
        study.scan(f"sub-0{subject}_task-cards", subject)
    return study


@pytest.fixture
def hashed(monkeypatch):
    """The names of the files whose hash has been asked for."""
    names, content_hash = [], stamps.content_hash
    for module in (ledger, stamps):
        monkeypatch.setattr(module, "content_hash", lambda *file: names.append(file[0].name) or content_hash(*file))
    return names
