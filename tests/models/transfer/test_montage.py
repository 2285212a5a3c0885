import pytest
import torch

from rolandic.data.layout import Layout
from rolandic.models.transfer.montage import mirror_order, smoother, why_no_mirror

MOTOR, HANDS = ("C3", "Cz", "C4"), ("left_hand", "right_hand")


@pytest.mark.parametrize(
    ("channels", "classes", "reason"),
    [
        (MOTOR, HANDS, None),
        (("EEG T3-REF", "t8"), ("Right", "Left"), None),
        (MOTOR, ("hand", "elbow"), "classes"),
        (MOTOR, ("left_hand", "right_foot"), "classes"),
        (MOTOR, ("both_hands", "right_hand"), "classes"),
        (MOTOR, (*HANDS, "both_hands"), "classes"),
        ((*MOTOR, "CP3"), HANDS, "CP3"),
        (("E1", "E2"), HANDS, "E1"),
        (("Cz", "Pz"), HANDS, "midline"),
    ],
)
def test_the_mirror_needs_both_classes_and_montage(channels, classes, reason):
    found = why_no_mirror(Layout(channels=channels, sfreq=100, n_times=100, outputs=classes))
    assert found is None if reason is None else reason in found


def test_channels_swap_with_their_images():
    assert mirror_order(["T9", "Cz", "Fp2", "T10", "Fp1"]) == [3, 1, 4, 0, 2]


def test_the_blur_reaches_neighbours_only():
    channels = ["C3", "CP3", "C4", "grid7"]
    blur = smoother(channels, 0.015)
    assert blur[0, 0] > blur[0, 1] > 0.01 > 1e-9 > blur[0, 2]
    assert blur[3].tolist() == [0, 0, 0, 1]
    assert torch.equal(smoother(channels, 0), torch.eye(4, dtype=torch.float64))
