"""How a model was trained, in words."""

from rolandic.report.overview.training import training_parts
from tests.support.runs import noisy, results, run_of


def described(**models):
    run = run_of(results(noisy(2, **dict.fromkeys(models, 0))), config={"model": models})
    return {model: text for table in training_parts([run]) for model, text in table.frame.values}


def test_a_networks_recipe_input_and_grid_are_named():
    recipe = {"optimizer": "AdamW", "lr": 0.005, "scheduler": "cosine", "warmup": 0.1}
    recipe |= {"batch_size": 32, "augment": ["recombine", {"_target_": "gone.py:Mine", "p": 1}]}
    net = {"family": "eegnet", "align": True, "resample": 125.0, "recipe": recipe}
    texts = described(
        net=net | {"select": {"lr": [0.001, 0.01]}},
        csp={"family": "csp"},
        tuned={"family": "csp", "select": {"n_filters": [2, 4]}},
        both={"family": "ensemble", "members": [{"name": "inner", **net}]},
    )
    facts = [
        "resampled to at most 125 Hz",
        "Euclidean alignment",
        "AdamW (learning rate 0.005), batches of 32 and a cosine schedule",
        "after a warm-up over 10 % of the steps",
        "recombining segments of trials of the same class and Mine (p 1)",
    ]
    assert all(fact in texts[name] for fact in facts for name in ("net", "both"))
    assert "chose lr from [0.001,0.01]" in texts["net"]
    assert "chose n_filters from [2,4]" in texts["tuned"]
    assert "csp" not in texts
