import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from filelock import FileLock
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def cases():
    """The synthetic subject and the numbers that the original programs give on it."""
    return Path(__file__).parent / "data" / "cases"


@pytest.fixture(scope="session")
def shared():
    """The folder that holds real/ and atlases/, which may not be passed on."""
    if not os.environ.get("BOLDWASH_TEST_DATA"):
        pytest.skip("BOLDWASH_TEST_DATA is not set")
    return Path(os.environ["BOLDWASH_TEST_DATA"]).resolve()


@pytest.fixture(scope="session")
def tool():
    """tool("wb_command") is that program's path, or skips the test."""
    return lambda name: shutil.which(name) or pytest.skip(f"{name} is not installed")


@pytest.fixture
def boldwash(capsys):
    """boldwash(*arguments) runs the command line in this process and returns its exit status and all it printed."""

    def run(*arguments):
        from bidsapp.cli import main

        status = main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        return status, printed.out + printed.err

    return run


@pytest.fixture(scope="session")
def demo(tmp_path_factory):
    """The folder of a finished demo, made once for all test processes. Copy it before changing it."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if os.environ.get("PYTEST_XDIST_WORKER") else base) / "shared-demo"
    with FileLock(folder.with_suffix(".lock")):
        if not folder.with_suffix(".txt").exists():
            done = subprocess.run([sys.executable, "-m", "bidsapp", "--demo", folder], capture_output=True, text=True)
            assert done.returncode == 0, done.stderr
            folder.with_suffix(".txt").write_text(done.stdout + done.stderr)
    return folder
