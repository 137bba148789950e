"""``boldwash --demo``: what it says, and that what was planted is found."""

import numpy as np
import pytest

from bidsapp.demo.simulate import simulate_cohort
from tests.written import only, table


def test_it_says_that_it_is_simulated_and_ends_with_the_group_report(demo):
    printed = demo.with_suffix(".txt").read_text()
    assert "All of its data are simulated" in printed
    assert f"The recipes compared:   {demo / 'output/group.html'}\n" in printed
    page = (demo / "output/group.html").read_text()
    people = table(demo / "output/group/subjects.tsv")
    assert set(people.status) == {"included"}
    assert all(f'href="{subject}.html"' in page for subject in people.participant_id)


def test_denoising_removes_the_planted_artefact(demo):
    found = table(demo / "output/group/task-rest_benchmark.tsv", index_col="recipe")
    cleaned = found.drop("none")
    assert cleaned.qcfc_median_abs_high.max() < found.qcfc_median_abs_low["none"]
    assert (cleaned.qcfc_median_abs < 1.25 * cleaned.qcfc_chance).all()
    assert found.fingerprint_accuracy.notna().all()


def test_the_planted_networks_and_score_are_found(demo):
    mean = table(only(demo / "output/group", "*stat-mean_desc-scrubgsr_relmat.tsv"), index_col=0)
    parcels = table(only(demo / "output", "tpl-*Schaefer200N7*dseg.tsv"), index_col="name")
    networks = parcels.network[mean.columns].to_numpy()
    same = np.equal.outer(networks, networks)
    assert np.nanmean(mean.values[same]) > 0.3 > 0.05 > np.nanmean(mean.values[~same])
    found = table(demo / "output/group/task-rest_prediction.tsv").query("model == 'finn_positive'")
    assert (found.r > 0.7).all()
    assert (found.p_r < 0.05).all()


def test_the_planted_difference_between_patients_and_controls_is_found(demo):
    networks = table(only(demo / "output", "tpl-*Schaefer200N7*dseg.tsv"), index_col="name").network
    for recipe in ("simple", "scrubgsr"):
        found = table(only(demo / "output/group", f"*diagnosis_stat-pfwe_desc-{recipe}_relmat.tsv"), index_col=0)
        own = networks[found.index].to_numpy()
        planted = np.outer(own == "Limbic", np.isin(own, ["Limbic", "SalVentAttn"]))
        assert (found.values[planted] <= 0.05).sum() >= 10
        assert (found.values[~(planted | planted.T)] <= 0.05).sum() <= 4
    largest = table(demo / "output/group/task-rest_components.tsv").query("component == 1 and recipe != 'none'")
    assert list(largest.sign) == [1, 1]
    assert (largest.p <= 0.05).all()
    assert 'class="glass"' in (demo / "output/group.html").read_text()


def test_simulating_again_changes_no_file(tmp_path):
    def stamps():
        simulate_cohort(tmp_path, 2, n_repeated=0, n_frames=20)
        return {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.*")}

    assert stamps() == stamps()


@pytest.mark.parametrize("name", ["simulated", "output"])
def test_it_writes_into_no_folder_of_the_user_s(tmp_path, boldwash, name):
    (tmp_path / name).mkdir()
    (tmp_path / name / "mine.txt").write_text("mine")
    status, printed = boldwash("--demo", tmp_path)
    assert status
    assert "was not made by the demo" in printed
    assert sorted(path.name for path in tmp_path.rglob("*")) == sorted([name, "mine.txt"])
