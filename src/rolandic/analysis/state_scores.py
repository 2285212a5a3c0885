"""How well a classifier tells the movement states."""

import pandas as pd

from rolandic.data.tasks.arm_states import STILL


def state_scores(observed: pd.Series, decoded: pd.Series) -> pd.DataFrame:
    """Return the accuracy and macro F1 among all states, and for moving against still."""
    from sklearn.metrics import f1_score

    problems = {
        "all states": (observed, decoded),
        "moving against still": (observed != STILL, decoded != STILL),
    }
    return pd.DataFrame(
        {
            "problem": problem,
            "accuracy": (truth == answer).mean(),
            "f1": f1_score(truth, answer, average="macro", zero_division=0),
            "chance_accuracy": truth.value_counts(normalize=True).max(),
        }
        for problem, (truth, answer) in problems.items()
    )
