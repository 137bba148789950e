"""QuNex's three reference models, through the command line, within the tolerances of their EXPECTED.md."""

import numpy as np
import pandas as pd
import pytest

from tests.subject import CASES, parcel_means
from tests.tasks.studies import GAMBLING, QUNEX, dense, statmap
from tests.written import about, only, table

FIDL = ("--fidl", QUNEX / "gambling.fidl")
WEIGHTED = "win:SPM|loss:SPM-run:6|win,loss:boynton>rt:1:across:z"


@pytest.fixture
def fit(boldwash, tmp_path):
    def run(*flags):
        status, printed = boldwash(CASES / "hcp", tmp_path / "out", "participant", *GAMBLING, *flags)
        assert status == 0, printed
        return tmp_path / "out"

    return run


def by_parcel(maps):
    return pd.DataFrame(parcel_means(np.array(list(maps.values()))), index=list(maps))


def expected(name):
    return table(QUNEX / f"{name}.tsv", index_col="regressor")


def check_design(out, model):
    ours, theirs = table(only(out, "*task-gambling_desc-*_design.tsv")), table(QUNEX / f"design_{model}.tsv")
    assert list(ours) == list(theirs)
    for name in theirs:
        limit = 1e-2 * theirs[name].std() if name.startswith(("V_", "WM_", "WB_")) else 1e-5
        assert np.abs(ours[name] - theirs[name]).max() < limit, name


@pytest.mark.parametrize("events", [(), FIDL], ids=["EVs", "fidl"])
@pytest.mark.parametrize(("model", "text"), [("assumed", "win:boynton|loss:boynton"), ("unassumed", "win:24|loss:24")])
def test_plain_models(fit, model, text, events):
    out = fit("--recipe", "none", "--event-string", text, *events, "--dense")
    check_design(out, model)
    theirs, ours = expected(f"betas_{model}"), statmap(out, "beta")
    assert list(ours.index) == list(theirs.index) and list(ours) == list(theirs)
    # The SD of a parcel's mean is not the mean of its SDs, so that row is compared on the maps alone.
    np.testing.assert_allclose(ours.drop("sd"), theirs.drop("sd"), atol=0.05, rtol=0)
    np.testing.assert_allclose(by_parcel(dense(out, "*91k_stat-beta_*.dscalar.nii")), theirs, atol=0.05, rtol=0)
    if model == "assumed":
        z = by_parcel(dense(out, "*91k_stat-z_*.dscalar.nii")).loc[["win", "loss"]]
        np.testing.assert_allclose(z, expected("zscores_assumed").loc[["win", "loss"]], atol=1e-3, rtol=0)


def test_weighted_model(fit):
    flags = ("--recipe", "qunex", "--smoothing", 0, "--glm-mode", "r1", "--conc", QUNEX / "gambling.conc")
    out = fit("--event-string", WEIGHTED, *FIDL, *flags)
    check_design(out, "weighted")
    rows = [f"{name}_b{run}" for run in (1, 2) for name in ("win", "loss", "rt")]
    betas = statmap(out, "beta")
    np.testing.assert_allclose(betas.loc[rows], expected("betas_weighted").loc[rows], atol=0.5, rtol=0)
    np.testing.assert_allclose(statmap(out, "effect").loc["win"], betas.loc[["win_b1", "win_b2"]].mean())
    notes = " ".join(about(only(out, "*stat-beta*.tsv"))["Notes"])
    assert "filters the data but not the events" in notes and "do not reach the model: gaussian" in notes


def test_r2_shares_motion_and_tissue_columns(fit):
    out = fit("--event-string", "win:boynton|loss:boynton", "--recipe", "qunex", "--smoothing", 0, "--glm-mode", "r2")
    ours, theirs = table(only(out, "*task-gambling_desc-*_design.tsv")), table(QUNEX / "design_weighted.tsv")
    assert ours.shape == (280, 4 + 18 + 2)
    np.testing.assert_allclose(ours["mov_X(deg)"], theirs["mov_X(deg)_b1"] + theirs["mov_X(deg)_b2"], atol=1e-5)
    np.testing.assert_allclose(ours["WM_1d"], theirs["WM_1d.b1"] + theirs["WM_1d.b2"], atol=1e-2)


def test_a_conc_sets_the_order_of_runs(fit, tmp_path):
    first, *runs = (QUNEX / "gambling.conc").read_text().splitlines()
    (tmp_path / "turned.conc").write_text("\n".join([first, *reversed(runs)]))
    out = fit(
        "--recipe", "none", "--event-string", "win:boynton|loss:boynton", *FIDL, "--conc", tmp_path / "turned.conc"
    )
    check_design(out, "assumed")
    assert [run[-2:] for run in about(only(out, "*stat-beta*.tsv"))["Runs"]] == ["RL", "LR"]
    means, theirs = statmap(out, "beta").loc["gmean"], expected("betas_assumed")
    np.testing.assert_allclose(means, theirs.loc["gmean"], atol=0.05)
    assert np.abs(statmap(out, "beta").loc["win"] - theirs.loc["win"]).max() > 1


def test_one_selected_run_keeps_its_place_on_the_time_line(fit, tmp_path):
    (tmp_path / "filter.json").write_text('{"bold": {"direction": "RL"}}')
    out = fit(
        "--recipe", "none", "--event-string", "win:boynton", *FIDL, "--bids-filter-file", tmp_path / "filter.json"
    )
    ours = table(only(out, "*dir-RL_stat-glm_desc-none_design.tsv"))
    np.testing.assert_allclose(ours["win"], table(QUNEX / "design_assumed.tsv")["win"][140:], atol=1e-5)
