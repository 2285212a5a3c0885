"""How a model was trained, in words."""

import pandas as pd

from rolandic.report.overview.training import training_parts
from tests.support.runs import noisy, results, run_of


def described(**models):
    notes = pd.DataFrame({"pipeline": ["own"], "note": ["own: it trains by its own steps."]})
    config = {"model": models, "dataset": {"sfreq": 160}}
    run = run_of(results(noisy(2, **dict.fromkeys(models, 0))), config=config, notes=notes)
    return {model: text for table in training_parts([run]) for model, text in table.frame.values}


def test_a_networks_recipe_input_and_grid_are_named():
    recipe = {"optimizer": "AdamW", "lr": 0.005, "scheduler": "cosine", "warmup": 0.1}
    recipe |= {"batch_size": 32, "augment": ["recombine", {"_target_": "gone.py:Mine", "p": 1}]}
    net = {"family": "eegnet", "align": True, "resample": 125.0, "recipe": recipe}
    net["band"], bands = [8, 32], {"band": [[8, 32], [4, 40]]}
    texts = described(
        net=net | {"select": {"lr": [0.001, 0.01]}},
        banded={"family": "eegnet", "steps_per_trial": 1.5, "recipe": recipe, "select": bands},
        plain={"family": "torch_module", "recipe": recipe},
        own={"family": "torch_module", "recipe": recipe},
        csp={"family": "csp"},
        tuned={"family": "csp", "select": {"n_filters": [2, 4]}},
        both={"family": "ensemble", "members": [{"name": "inner", **net}]},
    )
    facts = [
        "downsampled to 125 Hz, then",
        "band-pass filtered at 8-32 Hz",
        "Euclidean alignment",
        "AdamW (learning rate 0.005), batches of 32 and a cosine schedule",
        "after a warm-up over 10 % of the steps",
        "recombining segments of trials of the same class and Mine (p 1)",
    ]
    assert all(fact in texts[name] for fact in facts for name in ("net", "both"))
    assert "chose the learning rate from 0.001 and 0.01" in texts["net"]
    assert "chose n_filters from 2 and 4" in texts["tuned"]
    assert "80 Hz (for the band 8-32 Hz) or 100 Hz (for the band 4-40 Hz)" in texts["banded"]
    assert ["AdamW" in texts[name] for name in ("plain", "own")] == [True, False]
    assert ["its code" in texts[name] for name in ("plain", "own")] == [False, True]
    assert "csp" not in texts
