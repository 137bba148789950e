"""A QuNex study from its batch file to its export, against QuNex's own numbers."""

import shutil

import nibabel as nib
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

from bidsapp.group.selection import _keep_usual_images
from bidsapp.group.survey import Fit, Survey
from bidsapp.store.names import Names
from tests.exports.running import participant
from tests.qunex_study import (
    FIDL,
    LR,
    REST,
    RL,
    add_session,
    dtseries,
    expected,
    place,
    store_tables,
    write_batch,
    write_conc,
    write_table,
)
from tests.subject import CASES, DLABEL, grayordinates, parcel_means, residuals, voxels
from tests.written import error_in_sds, only, table

TOY = ("--atlas", DLABEL)
THIRTY_TWO = {"bold_nuisance": "m,m1d,mSq,m1dSq,V,WM,WB,1d", "hipass_filter": 0.009, "lopass_filter": 0.08}
GLM = CASES / "expected/qunex-glm"


def image(out, name):
    return nib.load(only(out / "sourcedata/qunex", name)).get_fdata()


def blank_separated(path):
    header, *rows = (line.split() for line in path.read_text().splitlines() if not line.startswith("#"))
    return dict(zip(header, np.array(rows, float).T, strict=True))


@pytest.fixture
def rest(tmp_path):
    functional = add_session(tmp_path / "sessions", {1: ("rest", REST)})
    store_tables(functional)
    return functional


def test_stored_tables_give_qunexs_series_and_flags(rest, tmp_path, boldwash):
    out, frames = tmp_path / "out", expected("frames")
    batch = write_batch(
        tmp_path / "b.txt", bold_actions="mhrl", omit=0, bold_prefix="_x", glm_matrix="text", **THIRTY_TWO
    )
    call = (out, "participant", "--recipe", batch, "--export", "qunex", *TOY, "--nprocs", 1)
    assert boldwash(tmp_path / "sessions", *call)[0] == 0
    name = "bold1_Atlas_x_hpss_res-mm1dmSqm1dSqVWMWB1d_lpss.dtseries.nii"
    assert error_in_sds(parcel_means(image(out, f"OP234/images/functional/{name}")), expected("parcels")) < 1e-3
    assert only(out, "concs/bold_Atlas_dtseries_x_*_lpss.conc").read_text().endswith(f"file:{only(out, name)}\n")
    design = blank_separated(only(out, "glm/bold1_Atlas_GLM-X_x_hpss_res-*1d.txt"))
    assert list(design) == [*expected("design"), "gmean", "sd"]
    assert np.allclose(np.array(list(design.values()))[:-2].T, expected("design"), atol=1e-3, rtol=1e-4)
    flags = blank_separated(only(out, "movement/bold1_Atlas.scrub"))
    assert " ".join(flags) == "frame mov dvars dvarsme idvars idvarsme udvars udvarsme use"
    assert list(flags["use"]) == list(frames.keep) == list(1 - flags["udvarsme"])
    assert list(flags["mov"]) == list(frames.FD > 0.5) and list(flags["dvars"]) == list(frames.dvarsm > 3)

    copy = shutil.copytree(tmp_path / "sessions", tmp_path / "copy")
    assert "already done" in boldwash(copy, *call)[1]
    store_tables(copy / "OP234/images/functional", more=frames.FD)
    assert "run: outdated" in boldwash(copy, *call, "--dry-run")[1]
    write_batch(batch, tr=2.5)
    status, printed = boldwash(copy, tmp_path / "other", *call[1:])
    assert status and "tr of 2.5 s, but the header has 0.72 s" in printed


def test_without_m_the_stored_flags_decide_and_a_region_is_a_tissue_signal(rest, tmp_path, boldwash):
    eyes, use = np.random.default_rng(0).normal(size=300), np.arange(300) % 7 > 0
    store_tables(rest, Eyes=eyes)
    scrub = write_table(rest / "movement/bold1.scrub", "frame mov use", np.column_stack([use, use]))
    batch = write_batch(tmp_path / "b.txt", bold_actions="r", bold_nuisance="Eyes,1d", omit=0, pignore="regress=mark")
    call = (tmp_path / "sessions", tmp_path / "out", "participant", "--recipe", batch, *TOY, "--nprocs", 1)
    assert boldwash(*call)[0] == 0
    want = residuals(parcel_means(grayordinates()), np.arange(300), eyes, np.diff(eyes, prepend=eyes[0]), rows=use)
    got = table(only(tmp_path / "out", "*_stat-mean_*_timeseries.tsv"))
    assert error_in_sds(got, np.where(use[:, None], want, np.nan)) < 1e-4
    write_table(scrub, "frame use", ~use)
    assert "run: outdated" in boldwash(*call, "--dry-run")[1]
    store_tables(rest)
    status, printed = boldwash(*call)
    assert status and "'Eyes'" in printed


def task_study(tmp_path, *, volumes=False, **settings):
    """The .conc runs against the order of the numbers, and over two tags."""
    sessions = tmp_path / "sessions"
    add_session(sessions, {1: ("cards", RL), 2: ("rest", RL), 3: ("cards", LR)}, volumes=volumes)
    write_conc(sessions / "inbox/OP234_both.conc", 3, 2)
    place(sessions / "inbox/OP234_reward.fidl", FIDL)
    batch = write_batch(tmp_path / "b.txt", **{"bolds": "both", "event_file": "reward", "omit": 0} | settings)
    return sessions, tmp_path / "out", "--recipe", batch, "--export", "qunex", *TOY


def test_a_conc_is_one_model_with_signals_measured_where_none_are_stored(tmp_path):
    model = {"bold_actions": "h,r1,c", "bold_nuisance": "m,V,WM,WB,1d,e", "hipass_filter": 0.009, "glm_matrix": "both"}
    events = "win:SPM|loss:SPM-run:6|win,loss:boynton>rt:1:across:z"
    call = task_study(tmp_path, volumes=True, event_string=events, glm_results="c", glm_residuals="none", **model)
    assert participant(*call) == 0
    out, want = call[1], table(GLM / "betas_weighted.tsv", index_col=0)
    betas = nib.load(only(out, "bold_Atlas_conc_reward_hpss_res-mVWMWB1de_Bcoeff.dscalar.nii"))
    assert list(betas.header.get_axis(0).name) == list(want.index)
    assert np.allclose(parcel_means(betas.get_fdata())[-8:], want[-8:], atol=0.05, rtol=0)
    design = blank_separated(only(out, "glm/bold_Atlas_GLM-X_reward_hpss_res-mVWMWB1de.txt"))
    for name, values in table(GLM / "design_weighted.tsv").items():
        assert np.allclose(design[name], values, atol=1e-3, rtol=1e-4), name
    assert only(out, "glm/*.png") and not list(out.rglob("bold*.dtseries.nii"))


def test_residuals_are_finished_by_the_later_actions(tmp_path, boldwash):
    model = {"bold_actions": "r,l", "bold_nuisance": "e", "event_string": "win:boynton|loss:boynton"}
    sessions, out, *flags = task_study(tmp_path, omit=3, glm_results="all", **model)
    call = (sessions, out, "participant", *flags, "--nprocs", 1)
    status, printed = boldwash(*call)
    assert status == 0 and "sub-OP234_task-both, b: fitted" in printed
    raw, fitted = np.vstack([voxels(dtseries(run)) for run in (LR, RL)]), np.arange(280) % 140 >= 3
    design = table(GLM / "design_assumed.tsv").to_numpy()[fitted]
    betas, squares, *_ = np.linalg.lstsq(design, raw[fitted], rcond=None)
    sigma = 1 / (2 * 0.72 * 0.09)
    for number, own, left in zip((3, 2), np.split(raw, 2), np.split(raw[fitted] - design @ betas, 2), strict=True):
        got = image(out, f"bold{number}_Atlas_res-e_lpss.dtseries.nii")
        want = gaussian_filter1d(left, sigma, axis=0, mode="nearest", radius=int(np.ceil(5 * sigma)) + 2)
        assert np.allclose(got[:3], own[:3], rtol=1e-5) and error_in_sds(got[3:], want) < 1e-2
    errors = np.sqrt(np.outer(np.diag(np.linalg.inv(design.T @ design)), squares / (274 - 6)))
    assert np.allclose(image(out, "*_res-e_Bcoeff_stderrors.dscalar.nii")[4:], errors[4:], rtol=1e-3)
    assert np.allclose(image(out, "*_res-e_Bcoeff_zscores.dscalar.nii")[4:], (betas / errors)[4:], atol=1e-3)
    listed = only(out, "concs/bold_Atlas_dtseries_reward_res-e_lpss.conc").read_text().split("functional/")
    assert [name[:5] for name in listed[1:]] == ["bold3", "bold2"]

    assert "already fitted" in boldwash(*call)[1]
    shown = place(tmp_path / "b.toml", boldwash("--show-recipe", flags[1])[1])
    unmodelled = ("--recipe", shown, *flags[2:], "--bolds", "both", "--event-file", "reward", "--dry-run")
    assert "export format-qunex: outdated" in boldwash(*call[:3], *unmodelled)[1]
    write_conc(sessions / "inbox/OP234_both.conc", 2, 3)
    assert "glm: outdated" in boldwash(*call, "--dry-run")[1]
    write_conc(sessions / "inbox/OP234_both.conc", 3, 2, 7)
    status, printed = boldwash(*call, "--dry-run")
    assert status and "bold7_Atlas.dtseries.nii is listed" in printed


def test_models_of_another_image_are_not_pooled_although_no_run_has_their_task(tmp_path):
    fits = [
        Fit(Names(tmp_path, {"sub": label, "task": "both"}, {}, "b"), "toy", {"image": image}, None, ())
        for label, image in zip("123", ("_x", "as preprocessed", "as preprocessed"), strict=True)
    ]
    _keep_usual_images(survey := Survey(fits=list(fits)))
    assert survey.fits == fits[1:]


def test_runs_of_another_layout_are_numbered_whatever_is_selected(tmp_path):
    flags = ("--task-id", "rfMRI_REST1_RL", "--recipe", "qunex32", "--export", "qunex", *TOY)
    assert participant(CASES / "hcp", tmp_path, *flags) == 0
    cleaned = image(tmp_path, "900001/images/functional/bold4_Atlas_hpss_res-mm1dmSqm1dSqVWMWB1d_lpss.dtseries.nii")
    assert error_in_sds(parcel_means(cleaned), table(only(tmp_path, "*_stat-mean_*_timeseries.tsv"))) < 1e-3
