import pytest

from bidsapp.quality.verdict import Thresholds, judge

GOOD = {
    "mean_fd": "0.1",
    "max_fd": "0.8",
    "n_censored": "10",
    "n_kept": "290",
    "minutes_kept": "9.7",
    "dof_left": "80",
    "parcels_lost": "0",
    "excluded": "0",
    "exclusion_reason": "n/a",
}


@pytest.mark.parametrize(
    ("change", "level", "reason"),
    [
        ({"mean_fd": "0.3"}, "warn", "mean FD is 0.30 mm (over 0.25)"),
        ({"mean_fd": "0.2504"}, "warn", "mean FD is 0.2504 mm (over 0.25)"),
        ({"mean_fd": 0.6}, "fail", "mean FD is 0.60 mm (over 0.55)"),
        ({"mean_fd": "n/a"}, "warn", "head motion is unknown"),
        ({"max_fd": "7"}, "warn", "the largest FD is 7.0 mm (over 5)"),
        ({"n_censored": "180", "n_kept": "120"}, "fail", "60% of frames are censored (over 50)"),
        ({"minutes_kept": "3.2"}, "warn", "only 3.2 min are kept (under 4)"),
        ({"dof_left": "0"}, "fail", "degrees of freedom left: 0 (under 1)"),
        ({"parcels_lost": "1"}, "warn", "0.2% of parcels lack coverage"),
        ({"excluded": "1", "exclusion_reason": "too short."}, "fail", "excluded by the recipe: too short"),
    ],
)
def test_each_fault_is_named(change, level, reason):
    verdict = judge(GOOD | change, Thresholds(), n_parcels=500)
    assert (verdict.level, verdict.reasons) == (level, (reason,))


def test_a_value_at_its_limit_passes():
    assert judge(GOOD | {"mean_fd": "0.25", "minutes_kept": "4"}, Thresholds(), 200).level == "pass"


def test_the_gravest_reason_leads_and_limits_can_be_off():
    row = GOOD | {"mean_fd": "0.3", "dof_left": "0"}
    verdict = judge(row, Thresholds())
    assert verdict.flagged == {"mean_fd": "warn", "dof_left": "fail"}
    assert verdict.reasons[0].startswith("degrees")
    assert judge(row, Thresholds(mean_fd=(None, None), dof_left=(None, None))).level == "pass"
