import argparse

import pytest

from bidsapp.errors import UsageError
from bidsapp.quality import flags as report_flags
from bidsapp.quality.verdict import Thresholds


def parsed(*settings):
    parser = argparse.ArgumentParser()
    report_flags.add_flags(parser)
    words = [word for setting in settings for word in ("--qc-threshold", *setting.split())]
    return report_flags.thresholds(parser.parse_args(words))


def test_thresholds_are_set_one_by_one():
    assert parsed() == Thresholds()
    found = parsed("Mean-FD 0.2 0.5", "minutes_kept 5 off", "percent_censored 10% 30%")
    assert found == Thresholds(mean_fd=(0.2, 0.5), minutes_kept=(5, None), percent_censored=(10, 30))


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("meanfd 1 2", "Did you mean 'mean_fd'"),
        ("mean_fd 0.5 0.2", "mean_fd 0.2 0.5"),
        ("minutes_kept 2 4", "minutes_kept 4 2"),
        ("mean_fd nan 1", "no limit"),
        ("mean_fd -1 1", "no limit"),
        ("mean_fd 0,2 1", "no limit"),
    ],
)
def test_wrong_thresholds_are_explained(setting, message):
    with pytest.raises(UsageError, match=message):
        parsed(setting)
