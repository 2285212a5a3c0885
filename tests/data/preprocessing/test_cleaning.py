from dataclasses import replace

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from rolandic.common.errors import UserError
from rolandic.data.loader import TrialLoader
from rolandic.data.preprocessing.cleaning import fit_cleaning
from rolandic.data.preprocessing.intake import with_channels
from rolandic.data.preprocessing.options import Preprocess
from rolandic.data.simulation.head import cortical_pattern, eye_patterns, montage_channels
from tests.support.simulated import LEFT_RIGHT, ready_cut, recordings_of, simulator

EEG = montage_channels(["cap21"])
ICA = {"enabled": True}
EVERYTHING = {"ica": ICA, "eog_regression": True, "reference": "average"}


@pytest.fixture(scope="module")
def run():
    return recordings_of(simulator(n_trials=12, n_runs=1))[0]


def clean(recording, **options):
    cuts = LEFT_RIGHT.cut([recording])
    return fit_cleaning([recording], cuts, recording.channels_of("eeg"), Preprocess(**options))


def scrambled(recording, trials):
    cuts, signal = LEFT_RIGHT.cut([recording]), recording.signal.copy()
    for start in cuts.starts[trials]:
        signal[:, start : start + cuts.n_times] = np.random.default_rng(start).normal(
            0, 1e4, cuts.n_times
        )
    return replace(recording, signal=signal)


def kept_share(matrix, pattern):
    return np.linalg.norm(matrix @ pattern[: matrix.shape[1]]) / np.linalg.norm(pattern[: len(EEG)])


def test_with_no_step_there_is_no_matrix(run):
    assert clean(with_channels(run, EEG)).matrix is None


@pytest.mark.parametrize(
    ("options", "has_eog"),
    [({"ica": ICA}, True), ({"ica": ICA}, False), ({"eog_regression": True}, True)],
)
def test_blinks_go_and_the_motor_cortex_stays(run, options, has_eog):
    matrix = clean(run if has_eog else with_channels(run, EEG), **options).matrix
    blink = eye_patterns((*EEG, "AF10", "AF9", "Fpz"))[:, 2]
    motor = np.append(cortical_pattern(EEG, "C3", np.random.default_rng(0)), np.zeros(3))
    assert kept_share(matrix, blink) < 0.3
    assert kept_share(matrix, motor) == pytest.approx(1, abs=0.15)


def test_a_noisy_electrode_counts_as_muscle(run):
    signal, rng = run.signal.copy(), np.random.default_rng(0)
    bursts = np.diff(rng.laplace(size=run.n_samples + 1)) * (np.arange(run.n_samples) % 500 < 99)
    signal[EEG.index("C6")] += 60 * bursts
    components = clean(replace(run, signal=signal), ica=ICA).components
    muscles = [number for number, why in components.removed.items() if "muscle" in why]
    assert "C6" in [EEG[abs(components.decomposition.patterns[:, n]).argmax()] for n in muscles]


def test_neither_the_scored_trials_nor_the_number_of_cores_changes_the_fit(run):
    before = clean(run, **EVERYTHING)
    with threadpool_limits(2):
        after = clean(scrambled(run, slice(None)), **EVERYTHING)
    assert not len(before.spent)
    np.testing.assert_array_equal(before.matrix, after.matrix)
    np.testing.assert_allclose(before.matrix.sum(axis=0), 0, atol=1e-10)


def test_ready_cut_trials_spend_the_first_few_and_say_so(run):
    cut = ready_cut(run)
    before = clean(cut, **EVERYTHING)
    assert before.spent.tolist() == list(range(6))
    assert "first 6 of 24" in before.notes[0]
    after = clean(scrambled(cut, slice(6, None)), **EVERYTHING)
    np.testing.assert_array_equal(before.matrix, after.matrix)


def test_spent_trials_never_reach_a_decoder():
    source = simulator(n_trials=20, n_runs=1, rest=[0, 0])
    task = LEFT_RIGHT.changed(classes={name: (name,) for name in source.movements}, window=(0, 2.9))
    plain, cleaned = (
        TrialLoader(source, task, Preprocess(eog_regression=on)).load("1") for on in (False, True)
    )
    assert cleaned.meta["onset"].tolist() == plain.meta["onset"].tolist()[15:]


def test_too_little_signal_to_learn_from_is_refused(run):
    few = ready_cut(replace(run, events=run.events[:9]))
    with pytest.raises(UserError, match="s of signal outside the scored trials"):
        clean(few, ica=ICA)


def test_rank_deficient_data_gives_fewer_components(run):
    signal = run.signal[:12] - run.signal[:12].mean(axis=0)
    signal[5] = signal[6]
    cleaning = clean(replace(with_channels(run, EEG[:12]), signal=signal), ica=ICA)
    assert len(cleaning.components.decomposition.filters) == 11
    assert (cleaning.matrix @ signal).std() < signal.std()


def test_without_eog_regression_is_skipped_and_the_rest_runs(run):
    cleaning = clean(with_channels(run, EEG), **EVERYTHING)
    assert "eog_regression is skipped" in cleaning.notes[0]
    assert "from Fp1, Fp2" in cleaning.notes[1]
    assert "eyes" in cleaning.components.removed.values()


def test_without_frontal_channels_ica_says_that_it_cannot_find_the_eyes(run):
    cleaning = clean(with_channels(run, EEG[5:11]), ica=ICA)
    assert "cannot tell which components are eyes" in cleaning.notes[0]


@pytest.mark.parametrize(
    ("exclude", "removed"), [([0, 3], [0, 3]), (2, [2]), ([], []), ({1: [4], 2: [5]}, [4])]
)
def test_the_users_choice_of_components_replaces_ours(run, exclude, removed):
    cleaning = clean(run, ica={**ICA, "n_components": 6, "exclude": exclude})
    assert list(cleaning.components.removed) == removed
    assert np.linalg.matrix_rank(cleaning.matrix, 1e-8) == len(EEG) - len(removed)


def test_a_component_that_does_not_exist_is_named(run):
    with pytest.raises(UserError, match="component 6, but subject 1 has components 0 to 5"):
        clean(run, ica={**ICA, "n_components": 6, "exclude": [6]})


def test_one_channel_has_no_average_reference(run):
    with pytest.raises(UserError, match="only channel, C3"):
        clean(with_channels(run, ["C3"]), reference="average")
