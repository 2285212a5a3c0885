"""A claim is what its test found, it names what else differed, and a failed fit makes none."""

import re
from pathlib import Path

import numpy as np
import pytest

from tests.support import runs
from tests.support.pages import Page
from tests.support.people import (
    FILES,
    HANDS,
    louder,
    noise,
    own_network,
    results_of,
    store,
    succeeded,
)


def verdict(rolandic, *folders):
    return " ".join(succeeded(rolandic("report", *folders, "--out", "page.html")).out.split())


def mostly_better(n_subjects, **columns):
    """`steady` is a little better in all subjects but one, in whom it fails."""
    lucky = np.linspace(0.7, 0.9, n_subjects)
    gains = np.linspace(0.005, 0.02, n_subjects)
    gains[-1] = -0.5
    return runs.results({"lucky": lucky, "steady": lucky + gains}, **columns)


@pytest.mark.parametrize("datasets", [["lab"], ["lab", "clinic"]], ids=len)
def test_the_winner_is_the_one_whom_the_test_favours(rolandic, datasets):
    tables = [mostly_better(24, dataset=name) for name in datasets]
    assert tables[0].groupby("pipeline")["score"].mean().idxmax() == "lucky"
    Path("r").mkdir()
    text = verdict(rolandic, runs.save(runs.run_of(*tables), Path("r")))
    assert "lucky beats" not in text
    low, high = re.search(r"steady beats lucky.*?interval (\S+) to (\S+),", text).groups()
    assert 0 < float(low) < float(high)


@pytest.mark.parametrize(
    ("option", "named"),
    [
        ("preprocess.channels=[C3,Cz,C4]", ["8 channels", "3 channels"]),
        ("protocol=leave_one_out", ["protocol=within_session", "protocol=leave_one_out"]),
        ("task.window=[1,2]", ["window of 1 to 2 s"]),
    ],
)
@pytest.mark.usefixtures("two_people")
def test_a_verdict_names_what_differs_between_its_sides(rolandic, option, named):
    results_of(rolandic, out="first")
    results_of(rolandic, option, model="tangent_lr", out="second")
    text = verdict(rolandic, "first", "second").partition("differ in more than the model")[2]
    assert all(words in text for words in named), text


@pytest.fixture
def two_people(rolandic):
    for seed in (1, 2):
        store(louder(noise(seed), gain=1.05), f"S{seed}")


def test_the_report_names_an_accepted_risk(rolandic):
    for run, label in enumerate(HANDS, 1):
        store(noise(run, [label] * 10), run=run)
    results_of(rolandic, "accept=[drift]")
    assert "The risk 'drift' was accepted" in Page(Path("r/report.html")).text


@pytest.mark.usefixtures("two_people")
@pytest.mark.parametrize("command", ["train", "benchmark"])
def test_a_fit_whose_loss_explodes_fails(rolandic, command):
    own_network()
    outcome = rolandic(command, *FILES, "model=net.yaml", "model.net.lr=1000", "out=r")
    assert outcome.status != 0
    assert "diverged" in outcome.err
    assert not Path("r/manifest.json").exists()


def test_a_verdict_names_the_window_of_a_run_from_an_earlier_release(rolandic):
    for name, version, preprocess in (("old", "0.2.0", {}), ("new", "0.3.0", {"after_cue": 0.6})):
        config = {"task": {"window": None}, "preprocess": preprocess}
        run = runs.run_of(runs.results(runs.noisy(6, **{name: 0})), config=config)
        run.environment["versions"] = {"rolandic": version}
        Path(name).mkdir()
        runs.save(run, Path(name))
    assert "old had preprocess.after_cue=0, rolandic=0.2.0" in verdict(rolandic, "old", "new")
