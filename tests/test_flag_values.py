import argparse

import pytest

from bidsapp.flag_values import amount, fraction, positive, share, whole, yes_or_no


@pytest.mark.parametrize(
    ("convert", "taken", "refused", "fault"),
    [
        (amount, {"0": 0, "1e2": 100}, ["-1", "inf", "nan", "0,3", ""], "not a number of 0 or more"),
        (positive, {"0.01": 0.01}, ["0", "1e6", "nan"], "not a positive number below a million"),
        (fraction, {"0": 0, "1": 1}, ["50", "half"], "not a fraction from 0 to 1"),
        (share, {"0.2": 0.2}, ["20"], "not a share from 0 to 1; write 20% as 0.2"),
        (whole(0, 9), {"0": 0, "9": 9}, ["10", "-1", "1.0", "0_1", "1" * 5000], "not a whole number from 0 to 9"),
        (yes_or_no, {"Y": True, "false": False}, ["maybe"], "neither y nor n"),
    ],
)
def test_what_is_taken_and_what_is_refused(convert, taken, refused, fault):
    assert {text: convert(text) for text in taken} == taken
    for text in refused:
        with pytest.raises(argparse.ArgumentTypeError, match=f"'{text}' is {fault}"):
            convert(text)
