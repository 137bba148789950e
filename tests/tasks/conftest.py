import pytest

from tests.tasks.studies import Study


@pytest.fixture
def study(tmp_path, boldwash):
    return Study(tmp_path, boldwash)
