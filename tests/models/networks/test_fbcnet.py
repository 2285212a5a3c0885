import numpy as np
import pytest
import torch
from scipy import signal

from rolandic.common.errors import UserError
from rolandic.models.decoder import ScoredFold
from rolandic.models.recipe import Recipe
from tests.support.networks import class_trials, layout_of, network, train
from tests.support.spine import config_of


def test_it_computes_the_papers_network():
    trials = class_trials(6, n_times=200)
    model = network("fbcnet", trials.layout)
    centred = trials.windows - trials.windows.mean(axis=-1, keepdims=True)
    filters = model.spatial.weight.detach().numpy().reshape(9, 4, -1)
    features = []
    for low, spatial in zip(range(4, 40, 4), filters, strict=True):
        sections = signal.cheby2(4, 30, (low - 2, low + 6), "bandpass", fs=128, output="sos")
        sources = spatial @ signal.sosfilt(sections, centred)
        mean, variance = (f(sources, axis=(0, 2), keepdims=True) for f in (np.mean, np.var))
        normalised = (sources - mean) / np.sqrt(variance + 1e-5)
        features.append(np.where(normalised > 0, normalised, np.expm1(normalised)).var(axis=-1))
    expected = model.head(torch.tensor(np.hstack(features)).float())
    torch.testing.assert_close(model(torch.from_numpy(trials.windows)), expected, atol=1e-5, rtol=0)


def test_the_config_is_the_studys_recipe():
    model = config_of("fbcnet").build(layout_of())
    assert (
        model.training_recipe.as_json()
        == Recipe(patience=200, max_epochs=1500, refit_epochs=600).as_json()
    )
    assert (Recipe().lr, Recipe().batch_size, Recipe().validation_share) == (1e-3, 16, 0.2)
    assert model.max_norms == {"spatial.weight": 2, "head.weight": 0.5}
    assert (model.head.in_features, model.log_variance) == (36, False)


@pytest.mark.parametrize(("sfreq", "top"), [(1000, 200), (250, 120)])
def test_a_trajectory_gets_high_gamma_and_few_epochs(sfreq, top):
    layout = layout_of(n_times=250, sfreq=sfreq, goal="coordinates")
    model = config_of("fbcnet").build(layout)
    assert model.bands[-1][1] == top
    assert model.training_recipe.max_epochs <= 20


def test_it_names_the_bands_that_preprocessing_empties():
    (note,) = network("fbcnet", layout_of(passband=(8, 32))).notes
    assert "4-8, 32-36, 36-40 Hz" in note
    assert not network("fbcnet", layout_of(passband=(0.5, None))).notes


@pytest.mark.parametrize(
    ("options", "sfreq", "message"),
    [
        ({}, 80, "Nyquist"),
        ({}, 82, "Nyquist"),
        ({"bands": [(1, 4)]}, 128, "transition"),
        ({"bands": [(12, 8)]}, 128, "no band"),
        ({"bands": []}, 128, "model.fbcnet.bands"),
        ({"n_windows": 60}, 128, "only 96 samples"),
        ({"n_filters": 0}, 128, "model.fbcnet.n_filters"),
    ],
)
def test_bad_options_are_named(options, sfreq, message):
    with pytest.raises(UserError, match=message):
        network("fbcnet", layout_of(sfreq=sfreq), **options)


def test_the_first_pattern_points_to_a_planted_channel():
    trials = class_trials(passband=(8, 32))
    (fit,) = train("fbcnet", trials, lr=0.01, patience=10, max_epochs=10, refit_epochs=10)
    fold = ScoredFold(fit.decoder, np.arange(36), np.arange(36, 48))
    table = fit.decoder.tables(trials, [fold], None)["patterns"]
    assert list(table["band"].unique()) == [f"{low}-{low + 4} Hz" for low in range(8, 32, 4)]
    first = table.query("band == '8-12 Hz' and component == '1'").set_index("channel")["weight"]
    assert first.idxmax() in ("C3", "C4")
    assert first[["Cz", "Pz"]].abs().max() < 0.3
