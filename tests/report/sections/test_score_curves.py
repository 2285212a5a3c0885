import pandas as pd
import pytest

from rolandic.report.sections.score_curves import learning_curve_section
from tests.support.runs import results, run_of

CURVES = [
    ("transfer", "1", {0: 0.7, 8: 0.8, 36: 0.9}),
    ("transfer", "2", {0: 0.6, 8: 0.7, 34: 0.7}),
    ("csp", "1", {8: 0.5, 36: 0.6}),
    ("csp", "2", {8: 0.6, 34: 0.7}),
]


def test_each_point_is_a_mean_over_subjects_and_their_last_points_make_one():
    rows = [("lab", m, s, "0", *point) for m, s, curve in CURVES for point in curve.items()]
    columns = ["dataset", "pipeline", "subject", "session", "calibration_trials", "score"]
    curves = pd.DataFrame(rows, columns=columns)
    run = run_of(results({"transfer": [0.9, 0.7], "csp": [0.6, 0.7]}), learning_curve=curves)
    chart, table = learning_curve_section(run).parts
    transfer, csp = chart.figure.axes[0].lines
    assert list(transfer.get_xdata()) == [0, 8, 35]
    assert list(transfer.get_ydata()) == pytest.approx([0.65, 0.75, 0.8])
    assert list(csp.get_xdata()) == [8, 35]
    assert "no trial of the subject" in chart.caption
    assert table.frame["subjects"].eq(2).all()


def test_a_run_without_a_curve_has_no_section():
    assert learning_curve_section(run_of(results({"csp": [0.6]}))) is None
