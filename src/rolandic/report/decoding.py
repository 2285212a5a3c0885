"""The rows of a run that the sections on closed-form decoders explain."""

import pandas as pd

from rolandic.evaluation.variants import VARIANTS
from rolandic.results.run_folder import Run

MOST_CURVES = 7


def without_controls(run: Run, table: str) -> pd.DataFrame:
    """Return a table of the run without the controls, which see another signal."""
    rows, results = run.table(table), run.results
    if rows.empty:
        return rows
    others = [variant.name for variant in VARIANTS if variant.has_own_trials]
    controls = results.loc[results["variant"].isin(others), "pipeline"]
    return rows[~rows["pipeline"].isin(controls)]
