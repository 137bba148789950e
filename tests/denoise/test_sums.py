"""The sums that every run takes, against the plain computation."""

import numpy as np
import pytest
from scipy import signal
from scipy.sparse import csr_array

from bidsapp.cores import repeatable
from bidsapp.denoise.numerics import iir
from bidsapp.denoise.operations import Chain, Linear
from bidsapp.denoise.scan.scanner import squared_changes
from bidsapp.denoise.scan.sums import FrameMoments, LocationLevels, WeightedSums
from tests.denoise.test_scan import scanner_of, tissue


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize(("first", "skip"), [(0, 0), (0, 5), (1, 5), (2, 0), (258, 3)])
def test_sums_are_the_plain_ones_in_either_memory_order(order, first, skip):
    values = np.asarray(tissue(37, 259)[:, first:], order=order)
    plain, n = values[skip:].astype(float), values.shape[1]
    covered, weights = np.ptp(plain, axis=0) > 0, np.random.default_rng(0).random((3, n))
    scanner = scanner_of(values)
    scanner.series.read = lambda columns: values[:, columns]
    asked = LocationLevels(skip), FrameMoments(None, skip, spread=True), WeightedSums(0, csr_array(weights), None, skip)
    levels, moments, sums = (answer() for answer in list(map(scanner.ask, asked)))
    plain = plain[:, covered]
    np.testing.assert_array_equal(levels.covered, covered)
    np.testing.assert_allclose(levels.mean[covered], plain.mean(axis=0), rtol=1e-13)
    np.testing.assert_allclose(levels.sd[covered], plain.std(axis=0, ddof=1), rtol=1e-6)
    np.testing.assert_allclose(moments.mean, plain.mean(axis=1), rtol=1e-13)
    np.testing.assert_allclose(moments.dvars[1:], np.sqrt(np.mean(np.diff(plain, axis=0) ** 2, axis=1)), rtol=1e-6)
    np.testing.assert_allclose(sums, plain @ weights[:, covered].T, rtol=1e-13)


def test_a_gap_at_a_series_end_does_not_reach_the_next_series():
    x = np.arange(12.0).reshape(4, 3) ** 2
    x[-1, 0] = np.nan
    np.testing.assert_array_equal(squared_changes(x), np.sum(np.diff(x, axis=0) ** 2, axis=1))


def test_a_filter_in_parts_gives_the_same_digits_on_any_number_of_cores():
    x, sections = tissue(1201, 501), iir.butterworth_sections(2, 0.01, 0.08, 0.72)
    chain = Chain((Linear(lambda part: iir.forward_and_back(part, sections, "odd", 15), slow=True),))
    with repeatable(1):
        alone = chain(x)
    with repeatable(3):
        np.testing.assert_array_equal(chain(x), alone)
    np.testing.assert_allclose(alone, signal.sosfiltfilt(sections, x.astype(float), axis=0, padlen=15), atol=1e-7)
