"""What the built-in terms gain on a person of whom the model has the windows, but no label."""

from collections.abc import Iterator

from accuracy import SEED, Table, Workspace, by_subject, paired_change
from rolandic.training.losses.terms import TERMS

MODEL = "eegnet_transfer"
STEPS = 500  # a quarter of the usual training, since every row trains once for each person


def measure(workspace: Workspace) -> Iterator[Table]:
    steps = 10 if workspace.small else STEPS
    options = [*workspace.grasp(), SEED, f"model={MODEL}", f"recipe.max_steps={steps}"]
    options.append("protocol=cross_subject")
    plain = by_subject(workspace.benchmark("none", *options, "protocol.unlabelled=true"))
    aligned = plain[f"{MODEL}:unlabelled"]
    rows = [
        ("none", "no", plain[MODEL]),
        ("none", "yes", aligned),
    ]
    for term in TERMS:
        more = [f"recipe.terms=[{term}]", "protocol.unlabelled=only"]
        scores = by_subject(workspace.benchmark(term, *options, *more))
        rows.append((f"`{term}`", "yes", scores[f"{MODEL}:unlabelled"]))
    table = [
        {
            "Term": term,
            "Sees the test windows": sees,
            "AUC": f"{scores.mean():.3f}",
            "Change from the second row": ""
            if scores is aligned
            else paired_change(scores, aligned),
        }
        for term, sees, scores in rows
    ]
    yield Table("terms", table)
