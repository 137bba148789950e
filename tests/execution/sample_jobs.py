"""Jobs for the tests of running jobs. They stand in a module of their own so that workers can import them."""

import hashlib
import logging
import os
import signal
import time

from bidsapp.errors import DataError
from bidsapp.store.atomic import atomic_file
from tests.execution.cluster.hosts import wait_for


def digits():
    """Each of these differs between one BLAS thread and two."""
    import numpy as np
    from scipy import linalg

    values = np.random.default_rng(0).normal(size=(1200, 400))
    single = values.astype(np.float32)
    results = single @ single.T, values[:, :37].T @ values, linalg.inv(values.T @ values)
    return hashlib.sha256(b"".join(result.tobytes() for result in results)).hexdigest()


def speak(text):
    logging.getLogger("boldwash").warning("%s says 100%%", text)
    logging.getLogger("boldwash").debug("too quiet to be heard")
    return text


def refuse():
    raise DataError("is cut off", "Copy it again.", "bold.nii")


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def die_once(mark):
    if not mark.exists():
        mark.touch()
        die()
    return "survived"


def meet(folder, n_jobs):
    """Ends only if ``n_jobs`` run at the same time."""
    (folder / str(os.getpid())).touch()
    wait_for(lambda: len(list(folder.iterdir())) >= n_jobs, "the other jobs")
    return os.getpid()


def hold(size_mb, seconds):
    held = b"x" * (size_mb * 2**20)
    time.sleep(seconds)
    return len(held) // 2**20


def write_until_released(folder, name):
    """Says who it is, then stays in the middle of a file until ``folder/release`` exists."""
    with atomic_file(folder / name) as file:
        file.write(b"whole")
        (folder / f"{os.getpid()}-{os.getppid()}.pids").touch()
        wait_for((folder / "release").exists, "the release")
    return name


def started(folder):
    """The process and its parent, for each start of ``write_until_released``."""
    return [tuple(map(int, path.stem.split("-"))) for path in folder.glob("*.pids")]
