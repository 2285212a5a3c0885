"""What three of the within-limb study's choices for FBCNet gain, each undone in turn."""

from collections.abc import Iterator

from accuracy import SEED, Table, Workspace, by_subject, paired_change

# These are settings of `experiment=fbcnet_ablation`. Those with 32 filters take far longer.
SETTINGS = {
    "study": ("The study's network", ()),
    "log": ("The logarithm of the variance", ("model.fbcnet.log_variance=true",)),
    "windows": ("The variance in four windows", ("model.fbcnet.n_windows=4",)),
    "early": ("An early stop without the second stage", ("recipe.stopping=early",)),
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
