import numpy as np
import pytest
from scipy.io import loadmat, savemat

from rolandic.common.errors import UserError
from rolandic.data.loader import TrialLoader
from rolandic.data.sources.neurotycho import NeuroTycho
from tests.support.ecog import CLEANING, SESSION, TASK, wrist_course, write_motion, write_neurotycho

MOTION_TIMES = 102 + np.arange(600) / 120


@pytest.fixture
def folder(tmp_path):
    return write_neurotycho(tmp_path / SESSION.format(20100705, "B"))


def source(root, **options):
    return NeuroTycho(source="neurotycho", name="neurotycho", root=str(root), **options)


def load(root, task=TASK, **options):
    dataset = source(root, **options)
    return TrialLoader(dataset, task, CLEANING).load(dataset.available_subjects()[0])


def test_both_wrists_come_relative_to_the_body_and_on_the_signals_clock(folder):
    trials = load(folder)
    onsets = trials.meta["onset"].to_numpy()
    assert trials.layout.outputs == ("LWRI_x", "LWRI_y", "LWRI_z", "RWRI_x", "RWRI_y", "RWRI_z")
    assert (onsets[0], trials.layout.sfreq) == (2.0, 1000)
    expected = np.outer(wrist_course(100 + onsets), [1, 1, 1, 2, 2, 2])
    np.testing.assert_allclose(trials.targets, expected, atol=0.01)


def test_a_jump_in_the_clock_is_a_break_and_keeps_the_alignment(folder):
    times = loadmat(folder / "ECoG_time.mat")["ECoGTime"]
    times[:, 4000:] += 1.5
    savemat(folder / "ECoG_time.mat", {"ECoGTime": times})
    trials = load(folder)
    onsets = trials.meta["onset"].to_numpy()
    assert not np.any((onsets >= 4) & (onsets < 4.5))
    expected = wrist_course(100 + onsets + 1.5 * (onsets > 4))
    np.testing.assert_allclose(trials.targets[:, 0], expected, atol=0.01)


def test_a_folder_of_sessions_gives_subjects_and_days(folder, tmp_path):
    write_neurotycho(tmp_path / "unpacked" / SESSION.format(20100802, "B"))
    write_neurotycho(tmp_path / SESSION.format(20090915, "C"))
    assert source(tmp_path).available_subjects() == ["B", "C"]
    found = [(one.session, one.day) for one in source(tmp_path).recordings("B", TASK)]
    assert found == [("20100705S1", 0), ("20100802S1", 28)]


def test_folders_with_other_names_are_sessions_of_one_subject(tmp_path):
    for name in ("day10", "day2"):
        write_neurotycho(tmp_path / name)
    found = [(one.session, one.day) for one in source(tmp_path).recordings("1", TASK)]
    assert found == [("day2", None), ("day10", None)]


def test_task_targets_picks_any_marker(folder):
    write_motion(folder, MOTION_TIMES, edit=lambda tracks: np.copyto(tracks[4], tracks[2]))
    trials = load(folder, TASK.changed(targets=("RELB", "LWRI_z")))
    assert trials.layout.outputs == ("RELB_x", "RELB_y", "RELB_z", "LWRI_z")


@pytest.mark.parametrize(
    ("marker", "lost", "n_windows"), [(2, np.nan, 80), (0, 0, 80), (1, 0, 100)]
)
def test_only_the_loss_of_a_needed_marker_is_a_gap(folder, marker, lost, n_windows):
    write_motion(folder, MOTION_TIMES, edit=lambda tracks: tracks[marker][120:240].fill(lost))
    assert len(load(folder)) == n_windows


def test_a_changed_file_changes_the_fingerprint(folder):
    before = source(folder).fingerprint("B", TASK)
    write_motion(folder, MOTION_TIMES)
    assert source(folder).fingerprint("B", TASK) != before


@pytest.mark.parametrize("name", ["Motion.mat", "ECoG_time.mat", "ECoG_ch2.mat", "ECoG_ch4.mat"])
def test_a_missing_file_is_named(folder, name):
    (folder / name).unlink()
    with pytest.raises(UserError, match=f"lacks .*{name}"):
        load(folder)


def test_an_extract_of_a_few_channels_loads_with_a_note(folder):
    assert not any("only its first" in note for note in load(folder).notes)
    extract = folder.rename(folder.with_name(folder.name.replace("ECoG4", "ECoG64")))
    assert "only its first 4 channels" in load(extract).notes[0]


def test_a_channel_marked_as_bad_needs_no_file(folder):
    (folder / "ECoG_ch2.mat").unlink()
    trials = load(folder, bad_channels=[2])
    assert trials.layout.channels == ("ch1", "ch3", "ch4")
    assert any("ch2, marked as bad" in note for note in trials.notes)


@pytest.mark.parametrize(
    ("times", "n_markers", "message"),
    [
        (
            MOTION_TIMES + 900,
            6,
            "do not overlap: ECoGTime runs from 100 to 107.999 s and Mo.* 1002",
        ),
        (MOTION_TIMES, 5, "has 5 markers, but dataset.markers names 6"),
        (MOTION_TIMES[::-1], 6, "MotionTime .* not a rising series"),
    ],
)
def test_motion_that_does_not_fit_is_explained(folder, times, n_markers, message):
    write_motion(folder, times, n_markers)
    with pytest.raises(UserError, match=message):
        load(folder)


@pytest.mark.parametrize(
    ("name", "variables", "message"),
    [
        ("ECoG_ch3.mat", {"ECoGData_ch3": np.ones((1, 70))}, "has 70 samples, but"),
        ("ECoG_ch3.mat", {"data": np.ones((1, 70))}, "no variable ECoGData_ch3. It has data"),
        ("ECoG_ch3.mat", {"ECoGData_ch3": "text"}, "not a vector of numbers"),
        ("ECoG_time.mat", {"ECoGTime": np.arange(8000.0)}, "in seconds"),
    ],
)
def test_a_file_with_other_content_is_explained(folder, name, variables, message):
    savemat(folder / name, variables)
    with pytest.raises(UserError, match=message):
        load(folder)


def test_a_root_without_sessions_is_explained(tmp_path):
    with pytest.raises(UserError, match="holds no ECoG_ch1"):
        source(tmp_path).available_subjects()
