"""What the within-limb study's changes to FBCNet gain, each undone in turn."""

from collections.abc import Iterator

from accuracy import SEED, Table, Workspace, by_subject, paired_change

LOG, WINDOWS, SWISH = (
    f"model.fbcnet.{option}" for option in ("log_variance=true", "n_windows=4", "activation=swish")
)
# These are settings of `experiment=fbcnet_ablation`, without the costliest.
SETTINGS = {
    "study": ("The study's network", ()),
    "log": ("The logarithm of the variance", (LOG,)),
    "windows": ("The variance in four windows", (WINDOWS,)),
    "early": ("An early stop without the second stage", ("recipe.stopping=early",)),
    "original": ("The original network", (LOG, WINDOWS, SWISH, "model.fbcnet.n_filters=32")),
}


def measure(workspace: Workspace) -> Iterator[Table]:
    data = [*workspace.physionet(), "preprocess.channels=sensorimotor", SEED]
    scores = {}
    for name, (description, options) in SETTINGS.items():
        results = workspace.benchmark(name, *data, "model=fbcnet", *options)
        scores[description] = by_subject(results)["fbcnet"]
    scores["`csp_lda`"] = by_subject(workspace.benchmark("csp", *data, "model=csp_lda"))["csp_lda"]
    study = next(iter(scores.values()))
    rows = [
        {
            "Setting": description,
            "AUC": f"{own.mean():.3f}",
            "Change from the first row": "" if own is study else paired_change(own, study),
        }
        for description, own in scores.items()
    ]
    yield Table("ablation", rows)
