"""When a frame was sampled, and which runs are rest."""

from pathlib import Path

import numpy as np
import pytest
from scipy.stats import gamma

from bidsapp.errors import DataError
from bidsapp.inputs.events.sources import EventSources
from bidsapp.inputs.run import Bold, Run
from bidsapp.inputs.timing import delay_time
from bidsapp.tasks.events import nuisance_events
from bidsapp.tasks.options import Options


def run_of(task, **fields):
    return Run({"sub": "01", "task": task}, Path(), Bold("nifti", (Path("bold.nii"),), {}), 8.0, 12, **fields)


@pytest.mark.parametrize(
    ("sidecar", "delay_s"),
    [
        ({"DelayTime": 6}, 6),
        ({"AcquisitionDuration": 2}, 6),
        ({"SliceTiming": [0, 1, 0.5, 1.5] * 2}, 6),
        ({"AcquisitionDuration": 480}, 0),
        ({"SliceTiming": [0, 4]}, 0),
        ({"DelayTime": 0.06}, 0),
    ],
)
def test_the_pause_of_sparse_sampling(sidecar, delay_s):
    assert delay_time(sidecar, 8, Path()) == delay_s


def test_a_pause_in_milliseconds_is_refused():
    with pytest.raises(DataError, match="DelayTime of 6000"):
        delay_time({"DelayTime": 6000}, 8, Path())


@pytest.mark.parametrize(("start_s", "at_s"), [(None, 1), (0.5, 0.5)])
@pytest.mark.parametrize(("shape", "level", "window_s"), [("doublegamma", 1, 0), ("spm", 0.87, 2)])
def test_sparse_regressors_stand_for_the_acquisition(tmp_path, start_s, at_s, shape, level, window_s):
    (tmp_path / "sound.txt").write_text("11 2 1")
    run, options = (
        run_of("listen", start_time_s=start_s, delay_time_s=6),
        Options(sources=EventSources(patterns=(str(tmp_path),))),
    )
    since_s = 8 * np.arange(12)[:, None] + at_s - 11 + np.linspace(-0.5, 0.5, 101) * window_s
    steps = [(gamma.cdf(t, 6) - gamma.cdf(t, 16) / 6) * 6 / 5 for t in (since_s, since_s - 2)]
    wanted = level * (steps[0] - steps[1]).mean(axis=1)
    np.testing.assert_allclose(nuisance_events(run, options, 0, shape)[1][:, 0], wanted, atol=0.01)
    assert options.corrections([run]) and not options.corrections([run_of("listen")])


def test_rest_is_a_whole_word():
    rest = ["rest", "REST1", "restingstate", "restEO", "restAwake", "resteyesopen", "restpre", "restb", "rest+run2"]
    tasks = ["restraint", "RESTRAINT", "restudy", "restore", "restart", "restless", "forest"]
    assert [task for task in rest + tasks if run_of(task).is_rest] == rest
