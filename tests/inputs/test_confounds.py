import csv
import json

import numpy as np
import pytest

from bidsapp.errors import DataError
from bidsapp.inputs.components import read_components
from bidsapp.inputs.confounds import read_confounds
from bidsapp.inputs.motion import read_motion
from bidsapp.inputs.run import Bold, Run


def run_with(n_frames, **files):
    return Run({"sub": "1"}, None, Bold("cifti", (None,), {}), 1.0, n_frames, files=files)


def table(tmp_path, columns, sidecar=None):
    path = tmp_path / "sub-1_desc-confounds_timeseries.tsv"
    rows = [list(columns), *zip(*columns.values(), strict=True)]
    path.write_text("".join("\t".join(map(str, row)) + "\n" for row in rows))
    if sidecar is not None:
        path.with_suffix(".json").write_text(json.dumps(sidecar))
    return read_confounds(path, len(rows) - 1)


def real_tables(shared):
    paths = sorted((shared / "real" / "confounds").glob("*/*confounds*.tsv"))
    assert len(paths) >= 13
    for path in paths:
        rows = list(csv.reader(path.read_text().splitlines(), delimiter="\t"))[1:]
        yield path, rows, read_confounds(path, len(rows))


def test_real_tables_hold_exactly_their_numbers(shared):
    for path, rows, confounds in real_tables(shared):
        expected = [[np.nan if cell in ("n/a", "") else float(cell) for cell in row] for row in rows]
        np.testing.assert_array_equal(np.column_stack(list(confounds.columns.values())), expected, err_msg=str(path))
        assert {"white_matter", "global_signal", "std_dvars", "dvars", "a_comp_cor_00"} <= confounds.columns.keys()


def test_real_motion_gives_the_displacement_that_fmriprep_listed(shared):
    for path, rows, confounds in real_tables(shared):
        if path.parent.name != "v1.1" and not path.name.startswith("test"):  # Those were made up or edited.
            steps = np.abs(np.diff(read_motion(run_with(len(rows)), confounds).parameters, axis=0))
            listed = confounds.columns["framewise_displacement"][1:]
            np.testing.assert_allclose(steps @ [1, 1, 1, 50, 50, 50], listed, atol=1e-4, err_msg=str(path))


def test_real_compcor_is_each_masks_own_in_order_of_variance(shared):
    for path, _, confounds in real_tables(shared):
        if path.with_suffix(".json").exists():
            sidecar = json.loads(path.with_suffix(".json").read_text())
            for mask in ("WM", "CSF", "combined"):
                entries = [(e["VarianceExplained"], n) for n, e in sidecar.items() if e.get("Mask") == mask]
                expected = [(n, v) for v, n in sorted(entries, reverse=True) if sidecar[n]["Retained"]]
                assert confounds.compcor(mask.lower()) == expected != [], path
        elif path.parent.name == "v1.4-aroma":
            with pytest.raises(DataError, match="sidecar"):
                confounds.compcor("combined")
        else:
            assert [name for name, _ in confounds.compcor("combined")] == [f"a_comp_cor_0{n}" for n in range(6)]
            assert confounds.compcor("wm") == []


def test_real_hcp_motion_is_in_radians(shared):
    paths = [*(shared / "real" / "hcp").rglob("Movement_Regressors.txt"), *(shared / "real" / "motion").iterdir()]
    assert len(paths) >= 11
    for path in paths:
        listed = np.loadtxt(path)
        motion = read_motion(run_with(len(listed), motion=path), None)
        np.testing.assert_allclose(motion.parameters, listed[:, :6] * np.repeat([1, np.pi / 180], 3))
        np.testing.assert_allclose(motion.differences, listed[:, 6:] * np.repeat([1, np.pi / 180], 3))


def test_both_layouts_give_the_same_motion(cases):
    folder = cases / "hcp/900001/MNINonLinear/Results/rfMRI_REST1_LR"
    files = {"motion": "Regressors", "motion_detrended": "Regressors_dt", "rms": "RelativeRMS"}
    files = {role: folder / f"Movement_{name}.txt" for role, name in files.items()}
    hcp = read_motion(run_with(300, **files), None)
    fmriprep = read_motion(run_with(300), read_confounds(next(cases.rglob("*_timeseries.tsv")), 300))
    np.testing.assert_allclose(hcp.parameters, fmriprep.parameters, atol=1e-6)
    np.testing.assert_allclose(hcp.rms_mm, fmriprep.rms_mm, atol=1e-6)
    both, frames = np.hstack([hcp.parameters, hcp.differences]), np.arange(300)
    line = np.vander(frames, 2) @ np.polyfit(frames, both, 1)
    np.testing.assert_allclose(hcp.detrended, both - line, atol=2e-6)
    with pytest.raises(DataError, match="300 rows, but the image has 299"):
        read_motion(run_with(299, **files), None)


def test_component_100_follows_99_and_dropped_ones_are_left_out(tmp_path):
    names = sorted(f"a_comp_cor_{number:02}" for number in range(102))
    sidecar = {name: {"Mask": "WM" if int(name[11:]) > 97 else "CSF", "Retained": name[11:] != "101"} for name in names}
    confounds = table(tmp_path, {name: [1, 2] for name in names}, sidecar)
    assert [name[11:] for name, _ in confounds.compcor("wm")] == ["98", "99", "100"]


def test_old_and_documented_spellings(tmp_path):
    spellings = ["RotX", "CSF", "Cosine00", "cosine_01", "NonSteadyStateOutlier00", "aCompCor03", "MyOwn"]
    assert list(table(tmp_path, {name: [1, 0] for name in spellings}).columns) == [
        *("rot_x", "csf", "cosine00", "cosine01", "non_steady_state_outlier00", "a_comp_cor_03", "MyOwn")
    ]


def test_only_leading_frames_are_dummies(tmp_path):
    marks = {f"non_steady_state_outlier0{n}": np.eye(5, dtype=int)[frame] for n, frame in enumerate((0, 1, 3))}
    assert table(tmp_path, marks).n_dummy == 2
    assert table(tmp_path, {"csf": [1, 2]}).n_dummy == 0


def test_a_table_saved_by_a_spreadsheet_reads_the_same(cases, tmp_path):
    source = next(cases.rglob("*_timeseries.tsv"))
    text = "Confounds\n" + source.read_text().upper().replace("\t", ";").replace(".", ",")
    (tmp_path / "saved.tsv").write_text(text, encoding="utf-16", newline="\r\n")
    np.testing.assert_equal(read_confounds(tmp_path / "saved.tsv", 300).columns, read_confounds(source, 300).columns)


@pytest.mark.parametrize(
    "labels",
    [
        "2,3\n",
        "2 3",
        "2\n3\n",
        "[2, 3]\n",
        "filtered_func_data.ica\n1, Signal, False\n2, Unclassified Noise, True\n3, Movement, True\n[2, 3]\n",
        "Component\tkappa\tclassification\nICA_02\t1\trejected\nICA_00\t9\taccepted\nICA_01\t2\tRejected\n",
    ],
)
def test_noise_components_of_aroma_fix_and_tedana(tmp_path, labels):
    (tmp_path / "mixing").write_text("ICA_00\tICA_01\tICA_02\n" * ("ICA" in labels) + "1\t2\t3\n4\t5\t6\n")
    (tmp_path / "labels").write_text(labels)
    courses, noise = read_components(tmp_path / "mixing", tmp_path / "labels", 2)
    assert (courses.tolist(), noise.tolist()) == ([[1, 2, 3], [4, 5, 6]], [False, True, True])


@pytest.mark.parametrize(("labels", "n_frames"), [("0,1", 2), ("4", 2), ("1", 3), ("some words", 2)])
def test_components_that_do_not_fit_are_refused(tmp_path, labels, n_frames):
    (tmp_path / "mixing").write_text("1 2 3\n4 5 6\n")
    (tmp_path / "labels").write_text(labels)
    with pytest.raises(DataError):
        read_components(tmp_path / "mixing", tmp_path / "labels", n_frames)


def test_real_aroma_files(shared):
    labels, mixing = sorted((shared / "real/confounds/aroma").iterdir())
    expected = np.loadtxt(mixing)
    courses, noise = read_components(mixing, labels, len(expected))
    np.testing.assert_array_equal(courses, expected)
    np.testing.assert_array_equal(np.flatnonzero(noise) + 1, np.loadtxt(labels, delimiter=","))


def test_real_hcp_rms_and_detrended_motion(shared, tmp_path):
    rms = shared / "real/hcp/unknown-subject/rfMRI_REST1_RL/Movement_RelativeRMS.txt"
    np.savetxt(tmp_path / "still.txt", np.zeros((1200, 12)))
    motion = read_motion(run_with(1200, motion=tmp_path / "still.txt", rms=rms), None)
    np.testing.assert_array_equal(motion.rms_mm, np.loadtxt(rms))
    paths = sorted((shared / "real" / "hcp").rglob("*_dt.txt"))
    assert paths
    for path in paths:
        run = run_with(176, motion=path.with_name("Movement_Regressors.txt"), motion_detrended=path)
        motion, line = read_motion(run, None), np.vander(np.arange(176), 2)
        expected = motion.parameters - line @ np.linalg.lstsq(line, motion.parameters)[0]
        np.testing.assert_allclose(motion.detrended[:, :6], expected, atol=1e-5)
