"""NPZ and MAT files, whose names and axes are each lab's own."""

from itertools import permutations

import numpy as np
import pytest
import scipy.io

from rolandic.common.errors import UserError
from rolandic.data.formats.open_recording import open_recording
from rolandic.data.formats.options import ReadOptions
from rolandic.data.preprocessing.conform import with_targets
from rolandic.data.tasks.trajectory_task import TrajectoryTask
from tests.support.formats import cut_trials, event_pairs, small_recording

SMALL = small_recording()
TRIALS, LABELS = cut_trials(SMALL)
CODES = np.array([1, 2, 1, 2])


@pytest.fixture(params=[".npz", ".mat"])
def read(request, tmp_path):
    def read(arrays, **options):
        path = tmp_path / f"run{request.param}"
        np.savez(path, **arrays) if request.param == ".npz" else scipy.io.savemat(path, arrays)
        return open_recording(path, ReadOptions(**options))

    return read


def labels_of(recording):
    return [event.label for event in recording.events]


@pytest.mark.parametrize("order", list(permutations(range(3))))
def test_axes_in_any_order(read, order):
    recording = read({"eeg": TRIALS.transpose(order), "labels": CODES[:, None], "Fs": [[100]]})
    np.testing.assert_array_equal(recording.signal, np.hstack(TRIALS))
    assert (recording.breaks, recording.window) == ((401, 802, 1203), (0, 4))
    assert labels_of(recording) == ["1", "2", "1", "2"]


@pytest.mark.parametrize(
    ("arrays", "doubt", "options"),
    [
        ({"X": TRIALS, "y": CODES}, "sfreq", {"sfreq": 100}),
        (
            {"X": TRIALS[:3], "y": CODES[:3], "fs": 100},
            "axes",
            {"axes": ["trials", "channels", "times"]},
        ),
        ({"a": TRIALS, "b": TRIALS + 1, "y": CODES, "fs": 100}, "array=a", {"array": "a"}),
        (
            {"X": TRIALS, "arm": CODES, "day": CODES + 1, "fs": 100},
            "markers=arm",
            {"markers": "arm"},
        ),
    ],
)
def test_a_doubt_names_the_option_that_settles_it(read, arrays, doubt, options):
    with pytest.raises(UserError, match=f"dataset.{doubt}"):
        read(arrays)
    recording = read(arrays, **options)
    np.testing.assert_array_equal(recording.signal[:, :401], TRIALS[0])
    assert labels_of(recording)[:2] == ["1", "2"]


def test_labels_that_do_not_fit_are_refused(read):
    with pytest.raises(UserError, match=r"\(4, 3, 401\) does not fit its 5 labels"):
        read({"X": TRIALS, "y": np.arange(5), "fs": 100})


@pytest.mark.parametrize(
    "labels",
    [
        {"y": CODES, "class_names": ["left", "right"]},
        {"y": np.eye(2)[CODES - 1], "classes": ["left", "right"]},
        {"events": np.c_[[5, 9, 20, 30], CODES * 0, CODES], "class_names": ["left", "right"]},
        {"side": LABELS},
    ],
)
def test_forms_of_labels(read, labels):
    assert labels_of(read({"X": TRIALS, "fs": 100, **labels})) == LABELS.tolist()


def test_the_cue_may_lie_inside_the_trial(read):
    by_times = read({"X": TRIALS, "y": CODES, "times": np.arange(401) / 100 - 1})
    by_option = read({"X": TRIALS, "y": CODES, "fs": 100}, tmin=-1)
    assert event_pairs(by_times) == event_pairs(by_option)
    assert (by_times.sfreq, by_times.window, by_times.events[1].onset) == (100, (0, 3), 5.01)


@pytest.mark.parametrize(
    ("labels", "options"),
    [
        ({"events": np.array([[100, 0, 1], [600, 0, 2]])}, {}),
        ({"y": np.repeat([0, 1, 2], [100, 500, 1500])}, {}),
        ({"y": [1, 2], "trial": [100, 600]}, {"onset_unit": "samples"}),
    ],
)
def test_a_continuous_signal(read, labels, options):
    recording = read({"data": SMALL.signal.T, "srate": 100, **labels}, **options)
    np.testing.assert_array_equal(recording.signal, SMALL.signal)
    assert event_pairs(recording) == [(1, "1"), (6, "2")]


def test_fieldtrip_struct(tmp_path):
    cells = np.empty(4, object)
    cells[:] = list(TRIALS)
    names = np.array(SMALL.channels, object)
    struct = {"trial": cells, "label": names, "fsample": 100, "trialinfo": CODES}
    scipy.io.savemat(tmp_path / "run.mat", {"data": struct})
    recording = open_recording(tmp_path / "run.mat")
    np.testing.assert_array_equal(recording.signal, np.hstack(TRIALS))
    assert (recording.channels, labels_of(recording)) == (SMALL.channels, ["1", "2", "1", "2"])


FLEX = np.sin(np.outer(np.arange(SMALL.n_samples), [0.01, 0.02])) * 300 + 1500


@pytest.mark.parametrize(
    ("name", "array", "targets"),
    [
        ("flex", FLEX.astype("u2"), ("flex_1", "flex_2")),
        ("flex", FLEX.T, ("flex_1", "flex_2")),
        ("y", FLEX, ("y_1", "y_2")),
        ("target", FLEX[:, 0], ("target",)),
    ],
)
def test_an_array_beside_the_signal_can_be_the_target(read, name, array, targets):
    times = np.arange(SMALL.n_samples) / 100
    recording = read({"data": SMALL.signal.T / 1000, "times": times, name: array}, units="mV")
    assert (recording.channels_of("misc"), recording.events) == (targets, ())
    moved = with_targets(recording, [name])
    np.testing.assert_allclose(moved.signal, SMALL.signal, rtol=1e-5)
    np.testing.assert_allclose(moved.targets.values, FLEX[:, : len(targets)], atol=1)
    assert TrajectoryTask(name="task", targets=[name]).cut([moved]).outputs == targets


CLASSES = ["left", "right", "feet"]


@pytest.mark.parametrize(
    ("labels", "names"),
    [
        (CODES - 1, ["left", "right"]),
        (CODES + 1, ["right", "feet"]),
        (np.eye(3)[CODES], ["right", "feet"]),
    ],
)
def test_a_run_may_lack_a_class(read, labels, names):
    assert labels_of(read({"X": TRIALS, "y": labels, "fs": 100, "classes": CLASSES})) == names * 2


def test_codes_that_may_count_from_0_or_from_1_are_asked_about(read):
    arrays = {"X": TRIALS, "y": CODES, "fs": 100, "class_names": CLASSES}
    with pytest.raises(UserError, match=r"run\.\w+ names .* from 0 or from 1.\n.*first_code"):
        read(arrays)
    assert labels_of(read(arrays, first_code=0)) == ["right", "feet"] * 2
    assert labels_of(read(arrays, first_code=1)) == ["left", "right"] * 2


def bnci_run(codes, rejected=(), fs=100):
    trials = np.arange(len(codes))
    return {
        "X": SMALL.signal.T,
        "trial": (101 + 500 * trials[:, None]).astype("i4"),
        "y": np.array(codes, "u1")[:, None],
        "fs": fs,
        "classes": np.array(CLASSES, object),
        "artifacts": np.isin(trials, rejected).astype("u1")[:, None],
        "gender": "f",
    }


def test_bncis_cell_of_runs(tmp_path):
    runs = [bnci_run([]), bnci_run([1, 2, 3]), bnci_run([2, 1, 2], rejected=[1])]
    scipy.io.savemat(tmp_path / "A01T.mat", {"data": np.array(runs, object)})
    recording = open_recording(tmp_path / "A01T.mat")
    np.testing.assert_array_equal(recording.signal, np.tile(SMALL.signal, 2))
    assert [event.onset for event in recording.events] == [1, 6, 11, 22, 27, 32]
    assert labels_of(recording) == [*CLASSES, "right", "left", "right"]
    assert (recording.breaks, recording.bad_spans) == ((2100,), ((27, 31.99),))
    assert "1 run(s) without trials" in " ".join(recording.notes)


def test_bncis_single_run_and_unlike_runs(tmp_path):
    scipy.io.savemat(path := tmp_path / "S01.mat", {"data": bnci_run([1, 2])})
    assert event_pairs(open_recording(path)) == [(1, "left"), (6, "right")]
    scipy.io.savemat(path, {"data": np.array([bnci_run([1]), bnci_run([2], fs=50)], object)})
    with pytest.raises(UserError, match="different rates"):
        open_recording(path)
