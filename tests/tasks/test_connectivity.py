"""Task regression as a recipe's step, and connectomes by condition."""

import numpy as np
import pytest

from tests.subject import residuals
from tests.tasks.studies import EVENTS, N_FRAMES, SHAPE, add_run, expected_response, statmap
from tests.written import about, only, table

RECIPE = '[[step]]\ndo = "regress"\nregressors = ["trans_x", "{}"]\n'


def correlation(out, pattern):
    return table(only(out, pattern), index_col=0).loc["lower", "upper"]


@pytest.mark.parametrize("term", ["events", "events(spm)", "events(fir40)"])
def test_task_regression_removes_what_is_activated_together(study, term):
    add_run(study.root, added=30 * expected_response("go"), noise=4, n_dummy=3)
    add_run(study.root, task="rest")
    recipes = study.file("with.toml", RECIPE.format("trans_y")), study.file("without.toml", RECIPE.format(term))
    study("--recipe", *recipes)
    assert correlation(study.out, "*sst*desc-with_relmat.tsv") > 0.9
    assert abs(correlation(study.out, "*sst*desc-without_relmat.tsv")) < 0.25
    assert list(table(only(study.out, "*rest*desc-without_design.tsv"))) == ["trans_x", "intercept"]


def test_an_unassumed_task_regression_is_plain_least_squares(study):
    data, motion = add_run(study.root, n_dummy=3)
    study("--recipe", study.file("fir.toml", RECIPE.format("events(fir5)")))
    onsets = {kind: [onset for onset, _, name in EVENTS if name == kind] for kind in ("go", "stop")}
    sticks = [np.isin(np.arange(3, N_FRAMES) - lag, frames) for frames in onsets.values() for lag in range(5)]
    wanted = residuals(data.mean(axis=(0, 1)).T[3:], motion[3:, 0], *sticks)
    np.testing.assert_allclose(table(only(study.out, "*stat-mean*timeseries.tsv")), wanted, atol=1e-4)


def test_a_model_takes_the_place_of_the_events_that_its_recipe_regresses(study):
    add_run(study.root, 1)
    add_run(study.root, 2, events=EVENTS[::2])
    model = study.file("model.toml", 'conditions = ["go", "stop"]\nhrf = "doublegamma"\nderivatives = true')
    study("--recipe", study.file("task.toml", RECIPE.format("events")), "--glm", model)
    assert statmap(study.out, "beta").loc["go", "lower"] == pytest.approx(20, abs=0.3)
    columns = list(table(only(study.out, "*run-2_desc-task_design.tsv")))
    assert columns == ["trans_x", "event_go", "event_go_derivative", "intercept"]


def test_a_task_run_without_events_is_refused(study):
    add_run(study.root)
    only(study.root, "*events.tsv").unlink()
    assert "No events were found" in study("--recipe", study.file("task.toml", RECIPE.format("events")), status=66)


def test_connectomes_by_condition_recover_planted_coupling(study):
    shared = 3 * np.random.default_rng(5).standard_normal(N_FRAMES)
    going, stopping = expected_response("go") > 0.3, expected_response("stop") > 0.3
    added = np.zeros((*SHAPE, N_FRAMES))
    added[:, :, 0], added[:, :, 1] = shared, shared * (1.0 * going - stopping)
    add_run(study.root, events=[*EVENTS, (900, 5, "late")], added=added, n_dummy=2)
    printed = study("--recipe", study.file("task.toml", RECIPE.format("events")), "--condition-connectomes")
    assert correlation(study.out, "*condition-go*relmat.tsv") > 0.9
    assert correlation(study.out, "*condition-stop*relmat.tsv") < -0.9
    assert "Condition 'late' has no connectome" in printed and "leaves the task's responses in" not in printed
    frames = about(only(study.out, "*condition-go*relmat.tsv"))["ConditionFrames"]
    response = expected_response("go")[2:]
    share = response / response.max()
    assert set(np.flatnonzero(share > 0.52)) <= set(frames) <= set(np.flatnonzero(share > 0.48))
    series = table(only(study.out, "*stat-mean*timeseries.tsv")).iloc[frames]
    assert correlation(study.out, "*condition-go*relmat.tsv") == pytest.approx(series.corr().iloc[0, 1], abs=1e-5)
    assert "leaves the task's responses in" in study("--recipe", "none", "--condition-connectomes")
