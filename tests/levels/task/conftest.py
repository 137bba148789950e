import pytest

from tests.levels.task.studies import Study


@pytest.fixture
def study(tmp_path, boldwash):
    return Study(tmp_path, boldwash)
