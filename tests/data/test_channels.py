import pytest

from rolandic.common.errors import UserError
from rolandic.data.channels import find_channels, standard_name, standard_names


@pytest.mark.parametrize(
    ("written", "standard"),
    [
        *((name, "C3") for name in ("C3..", "EEG C3-REF", "c3", " C3 ", "EEG.C3", "C3-A2")),
        *(("T3", "T7"), ("EEG T6-LE", "P8"), ("Fcz.", "FCz")),
        *((name, name) for name in ("Fpz-Cz", "EEG 001", "ECOG_RIGHT_0")),
    ],
)
def test_spellings_are_matched_to_the_montage(written, standard):
    assert standard_name(written) == standard


def test_two_channels_never_get_one_name():
    assert standard_names(["T3", "T7", "cz"]) == ("T3", "T7", "Cz")


def test_channels_are_found_in_any_spelling_and_missing_ones_are_named():
    assert find_channels(["t3", "C4"], ["EEG C4-REF", "T7"], "run.edf") == [1, 0]
    with pytest.raises(UserError, match=r"run.edf lacks 1 channel\(s\): Oz"):
        find_channels(["Oz"], ["C4"], "run.edf")
