import re

import numpy as np
import pandas as pd
import pytest

from rolandic.analysis.physiology.options import AnalysisOptions
from rolandic.analysis.physiology.study import Study
from rolandic.config.presets import preset
from rolandic.data.preprocessing.options import Preprocess
from rolandic.data.source import open_source
from rolandic.report.physiology.figures import course_curves
from rolandic.report.physiology.page import finding
from tests.support.simulated import LEFT_RIGHT, simulator

SMALL = {"montage": ["C3", "Cz", "C4"], "n_eog": 0, "n_runs": 1, "n_trials": 30, "sfreq": 64}
MU = {"frequencies": (8, 12), "bands": {"mu": (8, 12)}, "n_bootstraps": 1000, "executed": False}


def tables_of(source, preprocess=None, **options):
    options = AnalysisOptions(**MU | options)
    return Study(source, LEFT_RIGHT, Preprocess(**preprocess or {}), options, 0).tables()


def group(table):
    return table[table["level"] == "group"]


@pytest.fixture(scope="module")
def ten():
    return tables_of(simulator(**SMALL, n_subjects=10))


def test_mu_falls_opposite_the_hand_for_the_group_and_for_a_subject(ten):
    maps = group(ten["bands"]).pivot(index="channel", columns="label", values="ersp_db")
    assert maps.idxmin().to_dict() == {"left_hand": "C4", "right_hand": "C3"}
    for subject in ("", "1"):
        rows = ten["differences"].groupby("subject").get_group(subject).set_index("channel")
        assert rows.loc["C3", "difference_db"] > 0 > rows.loc["C4", "difference_db"]
        assert rows.loc[["C3", "C4"], "significant"].all()


def test_the_finding_names_a_planted_effect(ten):
    first = finding(ten).splitlines()[0]
    assert first.startswith("Over 10 subjects, the classes differ at")
    assert re.search(r"C4, where mu .* lower for left_hand|C3, where mu .* lower for right", first)


def test_the_course_shows_both_hemispheres_with_the_error_over_subjects(ten):
    for name, channel in (("course", "C3"), ("course_opposite", "C4")):
        rows = ten[name].query("label == 'left_hand' and time == 1.5")
        assert set(rows["channel"]) == {channel}
        error = rows.query("level == 'subject'")["ersp_db"].std() / np.sqrt(10)
        assert group(rows)["ersp_error_db"].item() == pytest.approx(error)
    (chart,) = course_curves(ten["course_opposite"], ten["course"], AnalysisOptions(**MU))
    shown = [(axes.get_title(), len(axes.collections)) for axes in chart.figure.axes]
    assert shown == [("C3, left hemisphere", 2), ("C4, right hemisphere", 2)]


def test_a_movement_that_few_subjects_made_stays_out_of_the_first_course(ten):
    few = ten["course"].assign(movement="executed", n_subjects=1)
    course = pd.concat([ten["course"], few])
    chart, folded = course_curves(course, course[:0], AnalysisOptions(**MU))
    assert [len(one.figure.axes[0].collections) for one in (chart, *folded.parts)] == [2, 4]


def test_a_subjects_numbers_do_not_depend_on_the_others(ten):
    alone = tables_of(simulator(**SMALL, subjects=[2]))["differences"]
    among = ten["differences"].query("subject == '2'").reset_index(drop=True)
    pd.testing.assert_frame_equal(alone, among)


def test_without_an_effect_the_group_shows_no_difference():
    tables = tables_of(simulator(**SMALL, n_subjects=10, effect=0))
    assert "no channel's band power is shown to differ" in finding(tables)
    differences = tables["differences"]
    assert not group(differences)["significant"].any()
    assert differences["significant"].mean() < 0.1


def test_executed_movement_stands_beside_imagined_and_is_deeper():
    differences = group(tables_of(simulator(**SMALL), executed=True)["differences"])
    across = differences.query("movement != minus_movement").set_index(["label", "channel"])
    assert across.loc[("left_hand", "C4"), "difference_db"] > 0


def test_subjects_with_other_channels_and_rates_are_averaged_by_name(monkeypatch):
    source = simulator(**SMALL, n_subjects=2)
    other, original = source.changed(montage=("C4", "Pz"), sfreq=100.0), type(source).recordings
    monkeypatch.setattr(
        type(source),
        "recordings",
        lambda own, one, task: original(other if one == "2" else own, one, task),
    )
    both = tables_of(source)["ersp"].set_index(["channel", "label", "frequency"])
    first, second = (
        tables_of(source.changed(subjects=(one,)))["ersp"].set_index(both.index.names)
        for one in "12"
    )
    counts = both.groupby("channel")["n_subjects"].max().to_dict()
    assert counts == {"C3": 1, "C4": 2, "Cz": 1, "Pz": 1}
    np.testing.assert_allclose(both[1.0]["C4"], (first[1.0]["C4"] + second[1.0]["C4"]) / 2)


def test_a_cleaning_that_cannot_be_fitted_is_left_out():
    source = simulator(**SMALL | {"n_eog": 1}, n_subjects=1)
    tables = tables_of(source, {"channels": ["C3"], "eog_regression": True, "reference": "average"})
    assert tables["notes"]["note"][0].startswith("Analysed without cleaning")
    assert set(tables["ersp"]["channel"]) == {"C3"}


def test_real_subjects_lose_more_mu_opposite_the_imagined_hand(real_data):
    options = {"root": str(real_data / "mne_data"), "download": False, "subjects": [*range(1, 11)]}
    source = open_source(preset("dataset", "physionet_mi") | options)
    tables = tables_of(source, {"reference": "average"}, executed=True)
    maps = group(tables["bands"]).query("movement == 'imagined'").set_index(["label", "channel"])
    assert maps.loc[[("left_hand", "C4"), ("right_hand", "C3")], "ersp_db"].max() < -0.5
    change = group(tables["differences"]).set_index("channel")["difference_db"]
    assert change["C3"] > 0 > change["C4"]
    assert set(tables["trials"].query("movement == 'executed'")["subject"]) == {"1"}
