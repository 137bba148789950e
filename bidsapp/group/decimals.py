"""Reading many numbers such as ``-0.0123`` out of a text by array operations, which other threads need not wait for.

Eight digits are one integer of 64 bits, and three multiplications give their value (Lemire 2021). A JSON parser takes
twice as long and holds the interpreter's lock, and ``numpy.loadtxt`` takes longer still.
"""

import numpy as np

from bidsapp.store.tables import MISSING

#: So many digits make an integer that float64 holds exactly, and one division then rounds as ``float`` does.
_MOST_DIGITS = 15
_EACH_BYTE = 0x0101010101010101
#: By the number of digits: the bytes that they take of a cell's last eight, and of the eight before those.
_MASKS = np.array([[2**64 - 2 ** (64 - 8 * min(max(n - skip, 0), 8)) for n in range(16)] for skip in (0, 8)], np.uint64)
_DIVISORS = np.array([sign * 10**n for sign in (1, -1) for n in range(16)], float)


def read_cells(text: bytes, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The numbers from each start to its end; NaN for ``n/a``. Raises ValueError for what is neither."""
    # The eight bytes that end at each place, and those that start there.
    padded = b"".join((bytes(16), text, bytes(8)))
    words = np.ndarray(len(padded) - 7, "<u8", padded, strides=1)
    heads = words[16:][starts]
    is_negative = (heads & 0xFF) == ord("-")
    n_digits = ends - starts - 2 - is_negative
    is_plain = ((heads >> (is_negative * np.uint64(8))) & 0xFFFF) == int.from_bytes(b"0.", "little")
    is_plain &= (n_digits > 0) & (n_digits <= _MOST_DIGITS)
    n_digits *= is_plain

    digits = np.stack([words[8:][ends], words[ends]])
    digits ^= ord("0") * _EACH_BYTE
    digits &= _MASKS.take(n_digits, axis=1)
    over_nine = ((digits + (0x7F - 9) * _EACH_BYTE) | digits) & (0x80 * _EACH_BYTE)
    is_plain &= (over_nine[0] | over_nine[1]) == 0
    for bits, factor, mask in ((8, 10, 0x00FF00FF00FF00FF), (16, 100, 0x0000FFFF0000FFFF), (32, 10_000, 0xFFFFFFFF)):
        digits *= 1 + (factor << bits)
        digits >>= bits
        digits &= mask
    values: np.ndarray = (digits[1] * 10**8 + digits[0]).view(np.int64) / _DIVISORS.take(n_digits + 16 * is_negative)

    others = np.flatnonzero(~is_plain)
    values[others] = np.nan
    is_missing = (heads[others] & 0xFFFFFF) == int.from_bytes(MISSING.encode(), "little")
    others = others[~(is_missing & (ends[others] - starts[others] == len(MISSING)))]
    values[others] = [float(text[start:end]) for start, end in zip(starts[others], ends[others], strict=True)]
    return values
