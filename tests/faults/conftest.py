import pytest

from tests.faults.study import Study


@pytest.fixture
def study(cases, tmp_path, boldwash):
    return Study(cases, tmp_path, boldwash)
