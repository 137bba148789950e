import re
import shutil
import subprocess

import nibabel as nib
import numpy as np
import pytest
from scipy.io import loadmat

from tests.exports.running import matrix, octave, participant
from tests.subject import copy_hcp
from tests.written import about, error_in_sds, only, table


def export(source, output, cases):
    flags = "--atlas", cases / "toy.dlabel.nii", "--export", "dcan", "--task-id", "rest"
    assert participant(source, output, *flags) == 0
    return output / "sourcedata" / "dcan" / "dcan" / "sub-900001"


def load(folder, ending):
    content = loadmat(folder / f"task-rest_{ending}.mat", simplify_cells=True)
    return next(value for name, value in content.items() if not name.startswith("__"))


@pytest.fixture(scope="module")
def joined(cases, tmp_path_factory):
    return export(cases / "hcp", tmp_path_factory.mktemp("dcan"), cases)


@pytest.fixture(scope="module")
def alone(cases, tmp_path_factory):
    """The reference masks are those of one run."""
    folder = tmp_path_factory.mktemp("alone")
    shutil.copytree(cases / "hcp", folder / "in", ignore=shutil.ignore_patterns("*_RL", "tfMRI*"))
    return export(folder / "in", folder / "out", cases)


def test_masks_and_numbers_equal_the_original(alone, cases):
    expected = cases / "expected" / "dcan"
    for ending, field, name in [
        ("power_2014_FD_only", "frame_removal", "fd"),
        ("outliers_power_2014_FD_only", "frame_removal", "fd"),
        ("outliers_power_2014_FD_only", "combined_removal", "combined"),
    ]:
        removed = np.column_stack([entry[field] for entry in load(alone, ending)])
        np.testing.assert_array_equal(1 - removed, matrix(expected / f"masks-{name}_rfMRI_REST1_LR.tsv"))
    numbers, frames = load(alone, "motion_numbers"), table(expected / "frames_rfMRI_REST1_LR.tsv")
    np.testing.assert_allclose(numbers["FD"], frames["fd_filtered"], atol=1e-5)
    for kind in ("pre_reg", "post_reg", "post_all"):
        assert error_in_sds(numbers[f"DVAR_{kind}"], frames[f"dvars_{kind}"]) < 1e-3


def test_octave_indexes_them_as_dcans_tools_do(joined, tool):
    script = """
    load task-rest_motion_numbers.mat; n = motion_numbers;
    assert(size(n.FD), [600 1]); assert(cellfun(@(v) v(1) == 0 && v(301) == 0, struct2cell(n)), true(10, 1))
    turns = abs([n.diff_arc_len_x n.diff_arc_len_y n.diff_arc_len_z]) * 50 * pi / 180;
    assert(sum(abs([n.diff_x n.diff_y n.diff_z]), 2) + sum(turns, 2), n.FD, 1e-9)

    load task-rest_power_2014_FD_only.mat; assert(size(motion_data), [1 51]); m = motion_data{21};
    assert([m.skip m.epi_TR m.FD_threshold m.total_frame_count], [7 0.72 0.2 600])
    assert(class(m.frame_removal), 'double'); assert(m.frame_removal([1:7 301:307]), ones(14, 1))
    assert(m.remaining_frame_count, sum(~m.frame_removal)); assert(m.remaining_seconds, 0.72 * sum(~m.frame_removal))
    assert(m.remaining_frame_mean_FD, mean(n.FD(m.frame_removal == 0)), 1e-12)
    assert(motion_data{1}.format_string, '600x'); assert(isnan(motion_data{1}.remaining_frame_mean_FD))

    load task-rest_outliers_power_2014_FD_only.mat; o = motion_data{21};
    assert(o.fd_removal, m.frame_removal); assert(o.combined_removal, o.fd_removal + o.outlier_removal)
    assert([o.remaining_fd_count o.remaining_outlier_count], 600 - sum([o.fd_removal o.outlier_removal]))
    assert(o.remaining_combined_seconds, 0.72 * o.remaining_combined_count); assert(ischar(o.outlier_format_string))

    load task-rest_FD.mat; assert(size(FD_data), [1 51]); assert(fieldnames(FD_data{21}), fieldnames(m))
    gone = zeros(300, 2); gone(1:7, :) = 1; [t, run] = find(reshape(n.FD, 300, 2) > 0.2);
    for k = 1:numel(t), gone(max(t(k) - 1, 1):min(t(k) + 2, 300), run(k)) = 1; end
    assert(FD_data{21}.frame_removal, gone(:))

    load task-rest_power_2014_motion.mat; assert(size(motion_data), [51 51 3]);
    limit = ceil(median(n.DVAR_post_all)); d = motion_data{21, limit + 1, 3};
    assert([d.FD_threshold d.DVAR_threshold], [0.2 limit]); assert(class(d.frame_removal), 'double')
    keep = d.frame_removal == 0; assert(any(keep)); assert(max(n.DVAR_post_all(keep)) <= limit)
    assert(d.remaining_frame_mean_DVAR, mean(n.DVAR_post_all(keep)), 1e-9)
    assert(max(n.DVAR_post_all) < 50); assert(motion_data{21, 51, 3}.frame_removal, m.frame_removal)
    assert(min(n.DVAR_pre_reg(n.FD > 0)) > limit); assert(motion_data{21, limit + 1, 1}.remaining_frame_count, 0)
    disp(m.format_string)
    """
    (stretches,) = octave(tool("octave"), joined, script)
    spelled = [kind == "x" for length, kind in re.findall(r"(\d+)([x+])", stretches) for _ in range(int(length))]
    np.testing.assert_array_equal(spelled, load(joined, "power_2014_FD_only")[20]["frame_removal"])


def test_the_ptseries_is_joined_in_run_order(joined, cases, tool):
    path = joined / "task-rest_toy.ptseries.nii"
    subprocess.run([tool("wb_command"), "-file-information", path], check=True, capture_output=True)
    image = nib.load(path)
    assert (image.shape, image.header.get_axis(0).step) == ((600, 31), 0.72)
    expected = matrix(cases / "expected" / "dcan" / "parcels_rfMRI_REST1_LR.tsv")
    assert error_in_sds(image.get_fdata()[:300], expected) < 1e-3


def test_the_masks_fit_the_joined_series_of_two_days(cases, tmp_path):
    """By name, both LR runs come before the RL ones. By run number, they alternate."""
    results = copy_hcp(tmp_path / "in", ("tfMRI_GAMBLING_LR", "tfMRI_GAMBLING_RL")) / "Results"
    for new, old in {"REST1_LR": "LR", "REST1_RL": "RL", "REST2_LR": "LR"}.items():
        folder = shutil.copytree(results / f"tfMRI_GAMBLING_{old}", results / f"rfMRI_{new}")
        for path in list(folder.glob("tfMRI*")):
            path.rename(folder / path.name.replace(f"tfMRI_GAMBLING_{old}", folder.name))
    folder = export(tmp_path / "in", tmp_path / "out", cases)
    series = only(tmp_path / "out", "*task-rest_space*_timeseries.tsv")
    assert [name[-12:] for name in about(series)["JoinedRuns"]] == ["dir-LR_run-1", "dir-RL_run-1", "dir-LR_run-2"]
    assert error_in_sds(nib.load(folder / "task-rest_toy.ptseries.nii").get_fdata(), matrix(series)) < 1e-5
    exported = load(folder, "outliers_power_2014_FD_only")[20]["combined_removal"]
    np.testing.assert_array_equal(1 - exported, matrix(only(tmp_path / "out", "*task-rest_space*combined*.tsv"))[:, 20])


def test_a_series_that_no_longer_fits_the_masks_is_removed(cases, tmp_path, boldwash):
    shutil.copytree(cases / "hcp", tmp_path / "in", ignore=shutil.ignore_patterns("*_RL", "tfMRI*"))
    folder = export(tmp_path / "in", tmp_path / "out", cases)
    shutil.copytree(cases / "hcp", tmp_path / "in", dirs_exist_ok=True)
    flags = "--atlas", "Subcortex19", "--export", "dcan", "--task-id", "rest", "--nprocs", "1"
    status, printed = boldwash(tmp_path / "in", tmp_path / "out", "participant", *flags)
    assert (status, "has no ptseries for toy" in printed) == (0, True)
    assert [nib.load(path).shape for path in folder.glob("*.nii")] == [(600, 19)]
