import threading

import numpy as np
import pytest

from bidsapp.cores import repeatable, spread


def test_spread_keeps_the_order_and_reads_little_ahead():
    pulled = []
    together = threading.Barrier(2, timeout=60)

    def items():
        for item in range(20):
            pulled.append(item)
            yield item

    def square(item):
        together.wait()
        return item**2

    with repeatable(2):
        for index, result in enumerate(spread(square, items())):
            assert result == index**2
            assert len(pulled) <= index + 3
    assert index == 19


def test_spread_starts_no_thread_unless_given_some():
    assert set(spread(lambda _: threading.get_ident(), range(3))) == {threading.get_ident()}


def test_errors_and_numpy_settings_cross_threads():
    with repeatable(2), np.errstate(divide="raise"), pytest.raises(FloatingPointError):
        list(spread(lambda value: 1 / np.float64(value), [1, 0, 1]))
