"""No split, outer or inner, has a sample on both sides."""

from contextlib import suppress

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from rolandic.common.errors import UserError
from rolandic.data.loader import shuffled
from rolandic.data.overlap import BLOCK, Overlap
from rolandic.data.recording import Event
from rolandic.data.trials import Trials, concatenate
from rolandic.evaluation.protocols import PROTOCOLS
from rolandic.models.decoder import Split
from rolandic.models.selection.inner import inner_folds
from rolandic.models.transfer.former_fbcnet import _left_out_together
from rolandic.training.batches import set_aside
from tests.support.spine import TASK, protocol_of, recording, rhythm_trials, trials_of

N_TIMES = 101
# In samples; 100 shares exactly one, and 101 none.
SPACINGS = st.lists(
    st.sampled_from([1, 20, 100, 101, 300]) | st.integers(1, 250), min_size=1, max_size=8
)


def spaced(spacings, in_a_row, seed, n_trials=48, **names):
    """Trials whose `sample` column numbers their first sample, uniquely over all recordings."""
    rng = np.random.default_rng(seed)
    cues = np.cumsum(np.resize(spacings, n_trials))
    labels = np.repeat(rng.permutation(np.resize(["a", "b"], n_trials // in_a_row)), in_a_row)
    events = tuple(Event(cue / 100, label) for cue, label in zip(cues, labels, strict=True))
    trials = trials_of(recording(cues[-1] // 100 + 3, seed=seed, events=events, **names))
    trials.meta["sample"] = cues + 10**6 * seed
    if BLOCK in trials.meta:  # as if one subject's sessions had been read together
        trials.meta[BLOCK] += 1000 * seed
    return trials


def share_samples(trials, rows, others):
    starts = trials.meta["sample"].to_numpy()
    return bool((np.abs(starts[rows, None] - starts[others]) < N_TIMES).any())


@pytest.mark.parametrize("name", PROTOCOLS.built_in)
@settings(max_examples=15)
@given(SPACINGS, st.sampled_from([1, 4]), st.integers(0, 99))
def test_no_training_trial_shares_a_sample_with_a_held_out_one(name, spacings, in_a_row, seed):
    spans_people = name in ("cross_subject", "cross_dataset")
    owners = [("1", "pre"), ("1", "post"), ("2", "pre")][: 2 + spans_people]
    parts = [
        spaced(spacings, in_a_row, seed + k, 48 - 16 * k, subject=subject, session=session)
        for k, (subject, session) in enumerate(owners)
    ]
    trials, protocol = concatenate(parts), protocol_of(name, n_folds=3)
    try:
        found = list(protocol.blocks(trials, "1", seed))
        found += [protocol.search_block(trials, "1", seed)] if protocol.has_search_data else []
    except UserError as error:
        # Refusing is right only where nearly all overlap, or a class has just one block.
        if np.mean(spacings) < 20 or "accept=[drift]" in error.remedy:
            return
        if name == "splitter" and "overlaps a test trial" in error.cause:  # it knows no blocks
            return
        raise
    for block in found:
        for fold in block.folds:
            assert len(fold.test)
            assert not share_samples(block.trials, fold.train, fold.test)
        for fold in block.folds[:3]:
            split = Split(fold.train, seed, fold.validation)
            if np.bincount(block.trials.targets[fold.train], minlength=2).min() < 3:
                continue
            inner = []
            with suppress(UserError):
                inner.append(set_aside(block.trials, split, 0.2))
            inner += inner_folds(block.trials, split.train, split.seed)
            # Trials that overlap across classes can chain all blocks into one.
            chained = in_a_row > 1 and min(spacings) < N_TIMES
            assert inner or chained or np.mean(spacings) < 40
            for train, held_out in inner:
                assert {*train, *held_out} <= set(fold.train)
                assert not share_samples(block.trials, train, held_out)


@pytest.mark.parametrize(("spacing", "noted"), [(100, True), (101, False)])
def test_the_notes_say_when_folds_were_changed(spacing, noted):
    (block,) = protocol_of().blocks(spaced([spacing], 1, 0), "1", 0)
    assert any("share samples" in note for note in block.notes) == noted


def test_blocks_of_markers_stay_whole_in_folds_and_in_shuffles():
    trials = spaced([300, 50, 50, 50], 4, 0)
    (block,) = protocol_of().blocks(trials, "1", 0)
    assert sorted(np.concatenate([fold.test for fold in block.folds])) == list(range(48))
    assert all(not set(fold.train // 4) & set(fold.test // 4) for fold in block.folds)
    targets = shuffled(trials, TASK, np.random.default_rng(0)).targets
    assert not np.ptp(targets.reshape(-1, 4), axis=1).any()
    assert (targets != trials.targets).any()


@pytest.mark.parametrize("baseline", [False, True])
def test_ready_cut_crops_of_one_signal_are_found_before_filtering(baseline):
    rng = np.random.default_rng(0)
    starts = rng.permutation(np.cumsum(np.resize([250, 40, 40], 30)))
    signal = recording(40).signal
    crops = [signal[:, start : start + N_TIMES] for start in starts]
    joined = np.hstack([crop - baseline * crop.mean(axis=1, keepdims=True) for crop in crops])
    firsts = np.arange(30) * N_TIMES
    events = tuple(Event(first / 100, "ab"[k % 2]) for k, first in enumerate(firsts))
    cut = recording(signal=joined, events=events, breaks=tuple(firsts[1:]))
    overlap, rows = Overlap.of(trials_of(cut, band=(8, 30))), np.arange(30)
    found = [overlap.touching(rows, row) for row in rows[:, None]]
    np.testing.assert_array_equal(found, np.abs(starts[:, None] - starts) < N_TIMES)


def test_duplicated_arrays_stay_on_one_side():
    trials = rhythm_trials(20)
    twice = np.tile(np.arange(20), 2)
    doubled = Trials.from_arrays(trials.windows[twice], trials.targets[twice], trials.layout)
    for fold in next(protocol_of().blocks(doubled, "1", 0)).folds:
        assert not set(fold.train % 20) & set(fold.test % 20)


def test_a_session_that_copies_another_is_refused():
    trials = trials_of(recording(session="1"), recording(session="2"))
    with pytest.raises(UserError, match="copies"):
        list(protocol_of("cross_session").blocks(trials, "1", 0))


def test_flat_trials_are_no_copies():
    trials = rhythm_trials(10)
    trials.windows[:4] = 0
    assert not Overlap.of(trials).exists


def test_leaving_neighbours_out_in_closed_form_equals_refitting():
    torch.manual_seed(0)
    features, truth = torch.randn(12, 5).double(), torch.eye(2).double()[torch.arange(12) // 6]
    kernel, centred = features @ features.T, truth - truth.mean(dim=0)
    inverse = torch.linalg.inv(kernel + torch.eye(12))
    touching = (torch.arange(12)[:, None] - torch.arange(12)).abs() < 2
    found = _left_out_together(truth, inverse @ centred, inverse, touching)
    far = ~touching[3]
    duals = torch.linalg.solve(kernel[far][:, far] + torch.eye(9), centred[far])
    torch.testing.assert_close(found[3], kernel[3, far] @ duals + 1 - truth[far].mean(dim=0))
