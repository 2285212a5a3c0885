"""The models that learn from one person alone, on PhysioNet under MOABB's protocol."""

from collections.abc import Iterator

from accuracy import SEED, Table, Workspace, by_subject, choose_models, mean_and_sd, paired_change

MODELS = ("fbcnet", "eegnet", "tangent_lr", "fbcsp_svm", "csp_lda")
REFERENCE = "csp_lda"


def measure(workspace: Workspace) -> Iterator[Table]:
    options = [*workspace.physionet(), "preprocess=moabb", "protocol=within_session", SEED]
    results = workspace.benchmark("physionet", *options, choose_models(MODELS))
    auc, accuracy = by_subject(results), by_subject(results, "accuracy")
    rows = []
    for model in MODELS:
        row = {
            "Model": f"`{model}`",
            "AUC": mean_and_sd(auc[model]),
            "Accuracy": mean_and_sd(accuracy[model]),
        }
        if model != REFERENCE:
            row[f"AUC minus that of `{REFERENCE}`"] = paired_change(auc[model], auc[REFERENCE])
        rows.append(row)
    yield Table("baselines", rows)
