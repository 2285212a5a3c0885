import numpy as np
import pandas as pd
import pytest

from rolandic.report.page import Chart, Table
from rolandic.report.sections.importance import section
from tests.support.runs import results, run_of

SCALP = ["C3", "C4", "Cz", "Pz", "Fz"]


def run_with(channels=SCALP, r=0.7, peak=0.3, implanted=False, seeds=1, **tables):
    """Two subjects, whose model relies on the first channel by `peak`."""
    table = results({"csp_lda": [0.8, 0.9]})
    parts = pd.DataFrame(
        [
            *(("channel", name, np.nan) for name in channels),
            ("band", "8-13 Hz", 8),
            ("time", "0 to 1 s", 0),
        ],
        columns=["by", "name", "start"],
    )
    parts = parts.assign(stop=parts["start"] + 1, error=0.02, r=r, trials=45, implanted=implanted)
    parts["importance"] = [peak, *[0.005] * (len(parts) - 1)]
    identity = table[["dataset", "protocol", "pipeline", "subject", "session"]]
    rows = pd.concat([identity.assign(seed=seed) for seed in range(seeds)])
    return run_of(table, importance=rows.merge(parts, how="cross"), **tables)


def parts_of(run, kind):
    return [part for part in section(run).parts if isinstance(part, kind)]


def test_only_a_loss_that_stands_out_is_marked():
    (table,) = parts_of(run_with(), Table)
    assert list(table.frame.loc[table.frame["clear"], "name"]) == ["C3"]


@pytest.mark.parametrize("seeds", [1, 20])
def test_a_model_at_chance_gets_a_sentence_and_no_figure(seeds):
    (sentence,) = section(run_with(r=0.15, seeds=seeds)).parts
    assert "Nothing is drawn for csp_lda" in sentence.text


def test_the_colours_do_not_stretch_to_noise():
    (chart,) = parts_of(run_with(peak=0.01), Chart)
    assert chart.figure.axes[0].images[0].get_clim() == (-0.1, 0.1)


def test_an_implant_is_drawn_for_each_subject_and_never_on_the_scalp():
    grid = pd.DataFrame({"channel": SCALP, "x": range(5), "y": 0, "dataset": "lab", "subject": "1"})
    placed, unplaced = parts_of(run_with(implanted=True, positions=grid), Chart)
    assert "electrode grid" in placed.caption
    assert "no map" in unplaced.caption
    assert [label.get_text() for label in unplaced.figure.axes[0].get_yticklabels()] == SCALP
