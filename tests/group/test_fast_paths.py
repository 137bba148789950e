"""The group level's faster ways, each against the plain one."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats

from bidsapp.cores import beside, repeatable
from bidsapp.group.decimals import read_cells
from bidsapp.group.statistics import eigenvalues, qcfc, tangent
from tests.group.outputs import connectome, names_of, upper, write_atlas_table, write_run


def cells(texts):
    ends = np.cumsum([len(text) + 1 for text in texts]) - 1
    return read_cells("\t".join(texts).encode(), ends - [len(text) for text in texts], ends)


def test_cells_are_read_to_the_last_bit():
    rng = np.random.default_rng(0)
    texts = [f"{value:.{rng.integers(20)}f}" for value in rng.uniform(-1, 1, 5000) ** 5]
    texts += ["0.0", "-0.0", "1.0", "-1", "1.2e-7", "0.5e-3", "0.", "10.25", "0.999999999999999", "n/a"]
    assert cells(texts).tobytes() == np.array([float(text.replace("n/a", "nan")) for text in texts]).tobytes()


@settings(max_examples=200, derandomize=True, deadline=None)
@given(st.sampled_from(["", "0.", "-0.", "n/a", "0.12345678"]), st.text("0159.-e/:a ", max_size=9))
def test_a_cell_is_what_float_makes_of_it_or_is_refused(head, tail):
    text = head + tail
    try:
        expected = np.nan if text == "n/a" else float(text)
    except ValueError:
        with pytest.raises(ValueError, match="could not convert"):
            cells(["0.5", text])
    else:
        np.testing.assert_equal(cells(["0.5", text]), [0.5, expected])


@pytest.mark.parametrize("has_lapack", [True, False])
@pytest.mark.parametrize("condition", [10, 290, 2500, 1e7])
def test_a_departure_is_the_logarithm_however_far_its_eigenvalues_lie_apart(condition, has_lapack, monkeypatch):
    assert eigenvalues._ssyevd()
    if not has_lapack:
        monkeypatch.setattr(eigenvalues, "_ssyevd", lambda: None)
    rng = np.random.default_rng(0)
    vectors, values = np.linalg.qr(rng.standard_normal((101, 101)))[0], np.geomspace(20 / condition, 20, 101)
    root = linalg.sqrtm(tangent.shrunk(connectome(rng, 101, 2, 60), 60))
    found = tangent._departure(np.linalg.inv(root), root @ (vectors * values) @ vectors.T @ root, single=True)
    np.testing.assert_allclose(found, (vectors * np.log(values)) @ vectors.T, atol=2e-5, rtol=0)


def test_a_large_matrix_that_is_not_definite_has_no_departure():
    assert np.isnan(tangent._departure(np.eye(70), np.diag(np.arange(70.0) - 1e-9), single=True)).any()


def test_the_tangent_space_of_many_parcels_is_nilearn_s():
    from tests.group.statistics.test_statistics import nilearn_tangent, our_tangent

    rng = np.random.default_rng(0)
    mixing = rng.standard_normal((20, 70))
    series = [stats.zscore(rng.standard_normal((90, 20)) @ mixing + rng.standard_normal((90, 70))) for _ in range(5)]
    with repeatable():
        np.testing.assert_allclose(our_tangent(series), nilearn_tangent(series), atol=1e-4)


def test_resamples_are_ranked_at_once_as_scipy_ranks_each():
    rng = np.random.default_rng(0)
    rows, other = rng.uniform(-1, 1, (5, 51)).astype(np.float32), rng.integers(20, size=51).astype(float)
    rows[1], rows[2, 7], rows[4] = rows[1].round(1), np.nan, 0.5
    expected = [stats.spearmanr(row, other, nan_policy="omit").statistic for row in rows[:4]]
    np.testing.assert_allclose(qcfc.spearman(rows, other), [*expected, np.nan], atol=1e-12)
    assert [qcfc.median_abs(row) for row in rows] == np.nanmedian(np.abs(rows), axis=1).tolist()


def test_a_failure_on_the_side_is_raised():
    with repeatable(2), pytest.raises(ZeroDivisionError), beside(lambda: 1 / 0):
        pass


def test_the_tables_are_the_same_on_one_core_and_on_two(boldwash, tmp_path):
    rng, found = np.random.default_rng(0), []
    (tmp_path / "in").mkdir()
    write_atlas_table(tmp_path / "out", 131)  # whose rows of edges are written in two pieces
    matrices = [connectome(rng, 131) for _ in range(8)]
    for subject, matrix in enumerate(matrices):
        write_run(names_of(tmp_path / "out", str(subject), "none"), matrix, mean_fd=rng.random())
    for cores in (1, 2):
        flags = ("--nprocs", cores, "--bootstraps", 20, "--modularity-repeats", 1)
        assert boldwash(tmp_path / "in", tmp_path / "out", "group", *flags)[0] == 0
        found.append({path.name: path.read_bytes() for path in (tmp_path / "out/group").iterdir()})
    assert found[0] == found[1]
    lines = next(text for name, text in found[0].items() if name.endswith("correlation_desc-none_edges.tsv"))
    written = np.array([line.split(b"\t")[1:] for line in lines.splitlines()[1:]], np.float32)
    np.testing.assert_array_equal(written, upper(matrices).astype(np.float32))
