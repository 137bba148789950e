"""The wall time and peak memory of a whole command, with all the processes that it starts. Linux only."""

import contextlib
import re
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path
from typing import NamedTuple

BOLDWASH = Path(sys.executable).with_name("boldwash")


class Cost(NamedTuple):
    seconds: float
    #: The high-water marks of the processes that were alive together, summed.
    peak_mb: float


def _tree_kb(pid):
    """ru_maxrss will not do: it starts from the parent's peak, and takes the largest child, not their sum."""
    total = 0
    with contextlib.suppress(OSError, TypeError):  # the process may end at any moment
        total += int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1])
        for children in Path(f"/proc/{pid}/task").glob("*/children"):
            total += sum(map(_tree_kb, children.read_text().split()))
    return total


def cost(*command):
    peaks, ended = [0], threading.Event()

    def watch():
        while not ended.wait(0.05):
            peaks.append(_tree_kb(process.pid))

    with tempfile.TemporaryFile() as printed:
        start = time.perf_counter()
        process = subprocess.Popen([str(word) for word in command], stdout=printed, stderr=printed)
        watcher = threading.Thread(target=watch)
        watcher.start()
        status = process.wait()
        seconds = time.perf_counter() - start
        ended.set()
        watcher.join()
        if status:
            printed.seek(0)
            raise RuntimeError(f"{command} ended with status {status}:\n{printed.read().decode()[-2000:]}")
    return Cost(seconds, max(peaks) / 1024)


def typical(costs):
    """The median time and the largest peak."""
    return Cost(sorted(one.seconds for one in costs)[len(costs) // 2], max(one.peak_mb for one in costs))
