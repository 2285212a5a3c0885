from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from rolandic.data.trials import concatenate
from rolandic.data.windows import Joined, held
from rolandic.models.config import BaseLayout
from rolandic.models.decoder import Split
from rolandic.models.transfer.montage import class_numbers
from rolandic.models.transfer.resampler import Resampler, resampled_length, window_for
from tests.support.transfer import fitted_model, model_auc, person, quick

LAYOUT = person(0).layout


def sessions(*parts):
    named = [replace(one, meta=one.meta.assign(session=str(n))) for n, one in enumerate(parts)]
    return concatenate(named)


def test_each_session_comes_out_white_whatever_its_gain():
    loud = person(1)
    trials = sessions(person(0), replace(loud, windows=30 * loud.windows))
    template = quick("csp_lda", align=True).build(LAYOUT)
    front, seen, _ = template._aligned(trials, Split(np.arange(80), 0))
    for rows in (np.arange(40), np.arange(40, 80)):
        covariance = front.covariances(torch.from_numpy(seen[rows])).mean(dim=0)
        np.testing.assert_allclose(covariance, np.eye(LAYOUT.n_chans), atol=0.2)


def test_sessions_that_hold_one_class_each_keep_their_difference():
    trials = person(0, 120)
    trials = replace(trials, meta=trials.meta.assign(session=trials.targets.astype(str)))
    assert model_auc(fitted_model(quick("csp_lda", align=True), trials, 60), trials, 60) > 0.95


def test_a_flat_channel_stays_finite():
    trials = person(0, 60)
    trials.windows[:, -1] = 0
    assert model_auc(fitted_model(quick("tangent_transfer"), trials, 30), trials, 30) > 0.9


@given(st.sampled_from([100, 128, 160, 250, 512]), st.sampled_from([100, 125, 250]))
def test_resampling_keeps_a_rhythm_and_an_offset(rate, new_rate):
    def wave(layout):
        return 1000 + torch.sin(2 * torch.pi * 11 * torch.arange(layout.n_times) / layout.sfreq)

    given = LAYOUT.changed(sfreq=rate, n_times=2 * rate + 1)
    wanted = given.changed(sfreq=new_rate, n_times=resampled_length(given, new_rate))
    errors = (Resampler(given, wanted)(wave(given)) - wave(wanted)).abs()
    assert errors[25:-25].max() < 0.01
    assert errors.max() < 0.5


@given(st.integers(0, 20), st.integers(15, 60))
def test_a_base_that_keeps_its_window_reads_its_own_part_or_the_mirror_image(first, tenths):
    before = LAYOUT.changed(sfreq=100, tmin=0.6, n_times=341)
    given = before.changed(tmin=first / 10, n_times=10 * tenths + 1)
    saved = BaseLayout(channels=["C3"], shared=["C3"], sfreq=100, n_times=341, shortest=1.5)
    read, _ = window_for(before, saved, given, LAYOUT.channels)
    times = given.tmin + torch.arange(given.n_times) / 100
    seen = Resampler(given, before, read)(times)
    start = max(given.tmin, min(0.6, given.tmax - 1.5))
    assert len(seen) == 341
    assert seen[0] == pytest.approx(start, abs=1e-4)
    assert seen.max() == pytest.approx(min(given.tmax, start + 3.4), abs=1e-4)
    np.testing.assert_allclose(seen.diff().abs(), 0.01, atol=1e-4)


def test_two_classes_that_are_one_to_a_base_are_both_new():
    labels = {"move": ["left", "right"]}
    assert class_numbers(["move", "rest"], labels, ["left", "rest"], {}) == [0, 1]
    assert class_numbers(["move", "rest"], labels, ["left", "right"], {}) == [None, None]


@given(st.lists(st.integers(0, 11), min_size=1))
def test_windows_too_large_to_hold_give_the_same_rows(rows):
    windows = person(0, 12).windows
    lazy = held(Joined([windows[:5], windows[5:]]), n_bytes=0)
    assert not isinstance(lazy, np.ndarray)
    np.testing.assert_array_equal(lazy[np.array(rows)], held(lazy)[rows])
    assert held(lazy) == pytest.approx(windows)
