"""What the user sees while a call runs: plain lines, and on a terminal a progress bar under them."""

import contextlib
import logging
import sys
from collections.abc import Callable, Iterator

log = logging.getLogger("boldwash")


class _Lines(logging.Handler):
    """Writes to the streams of the moment, which the progress bar redirects. Problems go to standard error."""

    def emit(self, record: logging.LogRecord) -> None:
        is_problem = record.levelno >= logging.WARNING
        stream = sys.stderr if is_problem else sys.stdout
        text = f"{record.levelname.capitalize()}: " * is_problem + self.format(record)
        with contextlib.suppress(OSError):  # a closed or full log must not stop the work
            encoding = getattr(stream, "encoding", None) or "utf-8"
            print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


@contextlib.contextmanager
def console_log() -> Iterator[None]:
    handler, level = _Lines(), log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


@contextlib.contextmanager
def progress_bar() -> Iterator[Callable[[float, str], None]]:
    if not (sys.stdout.isatty() and sys.stderr.isatty()):
        yield lambda share, name: None
        return
    from rich import progress
    from rich.console import Console

    columns = [
        progress.SpinnerColumn(),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.description}", markup=False),
    ]
    with progress.Progress(*columns, console=Console(soft_wrap=True), transient=True) as bar:
        task = bar.add_task("", total=1)
        yield lambda share, name: bar.update(task, completed=share, description=name)
