import numpy as np
import pandas as pd
import pytest

from rolandic.data.simulation.ecog import AXES, Reaches
from rolandic.data.tasks.arm_states import StateRule, arms, state_names, velocities


@pytest.mark.parametrize(
    ("names", "groups"),
    [
        (AXES, [[0, 1, 2], [3, 4, 5]]),
        (["RWRI_x", "LWRI_x", "LELB_z"], [[1, 2], [0]]),
        (["MOV_LEFT", "MOV_RIGHT"], [[0], [1]]),
        (["hand_l", "Rx"], [[0], [1]]),
        (["MOV_RIGHT"], [[0]]),
        (["ring", "little"], [[0, 1]]),
        (["left", "right", "head"], [[0, 1, 2]]),
    ],
)
def test_the_names_tell_the_arms(names, groups):
    assert arms(names) == groups
    assert len(state_names(names)) == 2 ** len(groups)


def labels_of(positions, times):
    meta = pd.DataFrame({"onset": times})
    return StateRule.fit(AXES, positions, meta).label(positions, meta)


def test_the_labels_follow_the_planted_reaches_in_any_unit():
    reaches = Reaches.draw(120, np.random.default_rng(0))
    positions, times = reaches.offsets[::5], reaches.times[::5]
    labels = labels_of(positions, times)
    assert np.mean(labels == (reaches.effort[::5] > 0.5) @ [1, 2]) > 0.93
    assert np.array_equal(labels, labels_of(positions / 1000 + 3, times))


def test_an_arm_that_only_trembles_is_still():
    reaches = Reaches.draw(60, np.random.default_rng(0))
    positions = reaches.offsets[::5]
    positions[:, :3] = np.random.default_rng(1).normal(0, 1, (len(positions), 3))
    assert set(labels_of(positions, reaches.times[::5])) == {0, 2}


def test_speed_is_never_taken_across_a_gap_or_between_runs():
    meta = pd.DataFrame({"onset": [0, 0.1, 5, 5.1, 5.2, 5.3, 9], "run": list("aaaabbb")})
    positions = np.array([[0], [1], [50], [52], [-9], [-6], [99]])
    assert velocities(positions, meta).ravel() == pytest.approx([10, 10, 20, 20, 30, 30, 0])
