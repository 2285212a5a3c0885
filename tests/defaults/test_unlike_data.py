"""Implants, conditions and caps that differ are not merged."""

from pathlib import Path

import pytest

from rolandic.common.csv_files import read_csv
from tests.support.deployment import CHANNELS, save
from tests.support.people import (
    FILES,
    assert_refused,
    auc,
    louder,
    noise,
    own_network,
    results_of,
    store,
    succeeded,
)

pytestmark = pytest.mark.usefixtures("no_report")
POOLING = [
    ("train", "model=csp_lda"),
    ("benchmark", "model=csp_lda", "protocol=cross_subject"),
    ("benchmark", "model=tangent_transfer", "protocol=transfer"),
]


def implanted(seed):
    return noise(seed, channels=[f"G{number}" for number in range(1, 7)], kinds="ecog")


@pytest.mark.parametrize("command", [*POOLING, ("analyze",)], ids=" ".join)
def test_two_patients_contacts_are_not_matched_by_number(rolandic, command):
    for seed in (1, 2):
        store(implanted(seed), f"S{seed}")
    assert_refused(rolandic(*command, *FILES, "out=r"), "implanted", "accept=[implants]")


def test_patients_are_scored_apart_and_pooled_on_request(rolandic):
    for seed in (1, 2):
        store(implanted(seed), f"S{seed}")
    assert len(results_of(rolandic)) == 2
    assert len(results_of(rolandic, "protocol=cross_subject", "accept=[implants]")) == 2


def test_a_patient_does_not_start_from_anothers_model(rolandic):
    for seed in (1, 2):
        store(implanted(seed), f"S{seed}")
    own_network()
    succeeded(rolandic("train", *FILES, "dataset.subjects=S1", "model=net.yaml", "out=m"))
    outcome = rolandic("train", *FILES, "dataset.subjects=S2", "init=m", "model=net.yaml", "out=o")
    assert_refused(outcome, "implanted")


@pytest.mark.parametrize("names", [("imagery", "execution"), ("MI", "ME")])
def test_imagined_and_executed_movement_are_not_scored_as_one(rolandic, names):
    for seed, name in enumerate(names):
        save(noise(seed), Path("data/S1", name, "run1_raw.fif"))
    for command in ("benchmark", "train", "analyze"):
        assert_refused(rolandic(command, *FILES), "imagined", "executed", "dataset.sessions")
    assert len(results_of(rolandic, f"dataset.sessions=[{names[0]}]")) == 1
    assert len(results_of(rolandic, "accept=[conditions]")) == 2


def test_real_time_is_no_real_movement(rolandic):
    for seed, name in enumerate(["MI_calibration", "real-time_feedback"]):
        save(noise(seed), Path("data/S1", name, "run1_raw.fif"))
    assert len(results_of(rolandic)) == 2


@pytest.mark.parametrize("command", POOLING, ids=" ".join)
def test_one_smaller_cap_takes_no_channels_from_the_others(rolandic, command):
    for seed in (1, 2):
        store(louder(noise(seed)), f"S{seed}")
    store(noise(3).drop_channels(["C3", "C4"]), "S3")
    outcome = rolandic(*command, *FILES, "out=r")
    assert_refused(outcome, "S3 lacks C3", "dataset.subjects=[S1,S2]")


def test_a_cap_that_lacks_one_outer_channel_is_pooled(rolandic):
    for seed in (1, 2):
        store(louder(noise(seed)), f"S{seed}")
    store(louder(noise(3)).drop_channels("Pz"), "S3")
    assert auc(rolandic, "protocol=cross_subject") == 1
    assert set(read_csv(Path("r/results.csv"))["channels"]) == {len(CHANNELS) - 1}
