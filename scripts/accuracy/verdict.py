"""How often the verdict names a winner among models that are equally good."""

from collections.abc import Iterator
from itertools import product

import numpy as np
import pandas as pd
from scipy import stats

from accuracy import Table, Workspace, percent
from rolandic.results.run_folder import Run
from rolandic.results.statistics.cohorts import cohorts_of
from rolandic.results.statistics.comparisons import meta_analysis
from rolandic.results.statistics.verdict import options_verdict, verdict

KINDS = ("All pairs of models", "One reference model", "A sweep of one option")
BENCHMARKS = 500  # of each kind
_COLUMNS = {
    "task": "left_right",
    "protocol": "within_session",
    "session": "0",
    "metric": "roc_auc",
    "variant": "",
    "split": "same",
    "n_classes": 2,
    "test_trials": 45,
    "simulated": False,
    "uses_pool": False,
}


def measure(workspace: Workspace) -> Iterator[Table]:
    count, random = 10 if workspace.small else BENCHMARKS, np.random.default_rng(0)
    wins = {
        kind: sum(names_a_winner(equal_models(kind, random)) for _ in range(count))
        for kind in KINDS
    }
    rows = [row(kind, found, count) for kind, found in wins.items()]
    yield Table("verdict", [*rows, row("Together", sum(wins.values()), count * len(KINDS))])


def row(kind: str, wins: int, count: int) -> dict[str, object]:
    low, high = stats.binomtest(wins, count).proportion_ci()
    return {
        "The verdict compares": kind,
        "Benchmarks": count,
        "With a false winner": percent(wins / count, 1),
        "95 % interval": f"{100 * low:.1f} to {percent(high, 1)}",
    }


def equal_models(kind: str, random: np.random.Generator) -> Run:
    """Return a made-up benchmark run in which the subjects differ, but the models do not."""
    n_models, n_subjects = random.integers(2, 9), random.integers(4, 31)
    n_seeds, n_datasets = random.integers(1, 4, 2)
    is_sweep = kind == KINDS[2]
    parts = []
    for dataset in range(n_datasets):
        levels = random.uniform(0.55, 0.85, n_subjects)
        # A model suits some people better than others, and that does not change with the seed.
        suits = random.normal(0, 0.03, (n_models, n_subjects))
        for model, seed in product(range(n_models), range(n_seeds)):
            part = {
                "dataset": f"lab{dataset}",
                "subject": np.arange(n_subjects).astype(str),
                "seed": seed,
                "score": (levels + suits[model] + random.normal(0, 0.02, n_subjects)).clip(0, 1),
            }
            if is_sweep:
                part |= {"model": "net", "pipeline": f"net:size={model}", "size": model}
            else:
                part |= {"model": f"net{model}", "pipeline": f"net{model}"}
            parts.append(pd.DataFrame(part | _COLUMNS))
    config = {"reference": "net0" if kind == KINDS[1] else None}
    environment = {"swept": ["size"] if is_sweep else []}
    return Run("run", {"results": pd.concat(parts, ignore_index=True)}, config, environment)


def names_a_winner(run: Run) -> bool:
    cohorts = cohorts_of([run])
    on_options = options_verdict(cohorts, run.environment["swept"])
    return "beat" in verdict(cohorts, meta_analysis(cohorts), *on_options)
