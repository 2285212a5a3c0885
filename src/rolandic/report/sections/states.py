"""How well the first stage of a two-stage decoder tells the movement states."""

from rolandic.report.page import Section, Table, without_constant
from rolandic.results.run_folder import Run


def states_section(run: Run) -> Section | None:
    if (scores := run.table("state_scores")).empty:
        return None
    keys = ["dataset", "subject", "pipeline", "problem"]
    sessions = scores.groupby([*keys, "session"], sort=False).mean(numeric_only=True)
    summary = sessions.groupby(keys, sort=False).agg(
        **{
            "sessions": ("accuracy", "size"),
            "accuracy": ("accuracy", "mean"),
            "accuracy SD": ("accuracy", "std"),
            "commonest state": ("chance_accuracy", "mean"),
            "F1": ("f1", "mean"),
            "F1 SD": ("f1", "std"),
        }
    )
    table = summary.dropna(axis="columns", how="all").reset_index()
    caption = (
        "The state classifier on held-out windows, over sessions. F1 is the mean over states; "
        "always naming the commonest state would give that column's accuracy"
    )
    table = without_constant(table, "dataset").rename(columns={"pipeline": "model"})
    return Section("Movement states", [Table(table, caption)])
