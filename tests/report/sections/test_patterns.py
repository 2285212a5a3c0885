import numpy as np
import pandas as pd

from rolandic.analysis.model_tables import pattern_table
from rolandic.report.page import Chart
from rolandic.report.sections.patterns import patterns_section
from tests.support.runs import results, run_of


def run_with(channels, scores):
    table, identity = results(scores), ["dataset", "pipeline", "subject", "session", "seed"]
    maps = pattern_table(channels, (8, 12), {"hand": np.arange(5.0)}, np.eye(5))
    return run_of(table, patterns=pd.merge(table[identity], maps, how="cross"))


def test_maps_are_drawn_once_for_each_model_with_the_best_subject_first():
    scores = {name: [0.6, 0.9] for name in ("csp_lda", "csp_lda:eog", "csp_lda:optimistic")}
    parts = patterns_section(run_with(["C3", "C4", "Cz", "Pz", "mine"], scores)).parts
    (chart,) = [part for part in parts if isinstance(part, Chart)]
    *maps, colour_bar = chart.figure.axes
    assert colour_bar.get_ylim() == (-1, 1)
    assert [axes.get_title() for axes in maps] == ["2\n8-12 Hz", "1\n8-12 Hz"]
    assert "mine" in parts[1].text


def test_channels_without_positions_get_a_message_instead_of_maps():
    (message,) = patterns_section(run_with(list("vwxyz"), {"csp_lda": [0.7]})).parts
    assert message.warning
    assert "no scalp maps" in message.text
