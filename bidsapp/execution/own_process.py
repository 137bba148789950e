"""Settings of the interpreter, for a process that runs nothing but boldwash."""

import atexit
import gc

#: More than a block in float64.
_REUSED_BYTES = 12 * 2**20


def tune() -> None:
    # glibc gives freed memory back at once, and each block of an image then pays for fresh pages. But when it has freed
    # a large allocation, it reuses all up to that size, and keeps twice as much at hand. These bytes are never touched.
    bytes(_REUSED_BYTES)
    # Shutting down would search every module for garbage, several times over.
    atexit.register(gc.freeze)
