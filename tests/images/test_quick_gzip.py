import contextlib
import gzip
import io

import nibabel as nib
import numpy as np
import pytest

from bidsapp.cores import repeatable
from bidsapp.errors import DataError, WriteError
from bidsapp.images import quick_gzip, reading, volumes
from bidsapp.images.reading import open_series
from bidsapp.images.series import Budget

DATA = np.random.default_rng(0).normal(1000, 30, (21, 22, 23, 25)).astype(np.float32)
DATA[:5] = 0
EXPECTED = DATA.T.reshape(25, -1)
RAW = nib.Nifti1Image(DATA, np.eye(4)).to_bytes()
PACKED = gzip.compress(RAW, 1)


@pytest.fixture(params=[1, 2], ids=["one core", "two cores"])
def path(request, monkeypatch, tmp_path):
    """A small file then takes the quick way, in many pieces."""
    monkeypatch.setattr(quick_gzip, "_LEAST_BYTES", 0)
    monkeypatch.setattr(quick_gzip, "_PIECE_BYTES", 2**17)
    monkeypatch.setattr(volumes, "_CHUNK_BYTES", 2**17)
    with repeatable(request.param):
        yield tmp_path / "a.nii.gz"


def read(path, content, folder=None, store_mb=100):
    path.write_bytes(content)
    with contextlib.closing(open_series((path,), "nifti", Budget(store_mb, folder))) as series:
        return np.hstack([block for _, block in series.blocks()])


def test_a_plain_file_needs_no_second_reading(path, monkeypatch):
    monkeypatch.setattr(volumes, "open_image", None)
    np.testing.assert_array_equal(read(path, PACKED), EXPECTED)


@pytest.mark.parametrize("kind", ["zeros", "text", "two streams", "a tail that states the size"])
def test_unusual_files_are_read_as_gzip_reads_them(path, kind):
    tails = {"zeros": bytes(512), "text": b"some text", "a tail that states the size": bytes(9) + b"x" + PACKED[-4:]}
    content = PACKED + tails[kind] if kind in tails else gzip.compress(RAW[:999], 1) + gzip.compress(RAW[999:], 1)
    np.testing.assert_array_equal(read(path, content), EXPECTED)


@pytest.mark.parametrize("lost", [1, 4, 8, 9, len(PACKED) // 2])
def test_a_cut_file_is_refused_by_name_and_nothing_is_printed(path, lost, capfd):
    with pytest.raises(DataError, match="cut off") as refusal:
        read(path, PACKED[:-lost])
    assert path.name in str(refusal.value) and not capfd.readouterr().err


def test_a_changed_bit_is_refused_by_name(path):
    for at in (-6, -2, *np.random.default_rng(0).integers(200, len(PACKED) - 20, 8)):
        changed = bytearray(PACKED)
        changed[at] ^= 4
        with contextlib.suppress(Exception):
            if gzip.decompress(changed) == RAW:  # another distance to the same zeros
                continue
        with pytest.raises(DataError, match=r"a\.nii\.gz"):
            read(path, changed)


def test_an_inflater_that_stops_without_a_word_is_not_believed(path, monkeypatch):
    """As rapidgzip does, rarely, when a stretch of the file has been zeroed."""
    rapidgzip = pytest.importorskip("rapidgzip")
    monkeypatch.setattr(rapidgzip, "RapidgzipFile", lambda *_, **__: io.BytesIO(RAW[:-8] + bytes(8)))
    np.testing.assert_array_equal(read(path, PACKED), EXPECTED)


def test_memory_serves_where_no_scratch_file_can_be_made(path, monkeypatch):
    monkeypatch.setattr(reading, "_IN_MEMORY_MB", 0)
    np.testing.assert_array_equal(read(path, PACKED, folder=path), EXPECTED)
    with pytest.raises(WriteError, match="scratch file"):
        read(path, PACKED, folder=path, store_mb=0)
