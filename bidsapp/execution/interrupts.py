"""Ctrl-C, also where a library swallows it or turns it into another error, as NumPy does while it loads."""

import contextlib
import signal
import sys
import threading
from collections.abc import Iterator
from typing import Any

_pressed = threading.Event()


@contextlib.contextmanager
def heeding_signals() -> Iterator[None]:
    """After Ctrl-C the block ends in KeyboardInterrupt. A batch system's SIGTERM unwinds the stack too."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    on_interrupt, on_unraisable = signal.getsignal(signal.SIGINT), sys.unraisablehook
    on_terminate = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    if on_interrupt is signal.default_int_handler:  # a background job ignores it
        signal.signal(signal.SIGINT, _interrupt)
    sys.unraisablehook = lambda lost: None if _pressed.is_set() else on_unraisable(lost)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, on_terminate)
        signal.signal(signal.SIGINT, on_interrupt)
        sys.unraisablehook = on_unraisable
        try:
            stop_if_interrupted()
        finally:
            _pressed.clear()


def stop_if_interrupted() -> None:
    if _pressed.is_set():
        raise KeyboardInterrupt


def _interrupt(*_: Any) -> None:
    _pressed.set()
    raise KeyboardInterrupt
