from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from rolandic.data.trials import concatenate
from rolandic.data.windows import Joined, held
from rolandic.models.decoder import Split
from rolandic.models.transfer.resampler import Resampler, resampled_length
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


@given(st.lists(st.integers(0, 11), min_size=1))
def test_windows_too_large_to_hold_give_the_same_rows(rows):
    windows = person(0, 12).windows
    lazy = held(Joined([windows[:5], windows[5:]]), n_bytes=0)
    assert not isinstance(lazy, np.ndarray)
    np.testing.assert_array_equal(lazy[np.array(rows)], held(lazy)[rows])
    assert held(lazy) == pytest.approx(windows)
