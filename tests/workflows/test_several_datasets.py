"""`dataset=[A,B]`: how datasets meet, who is who among them, and what each fit may see."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import rolandic as api
from rolandic.common.csv_files import read_csv
from rolandic.config.composer import compose_config
from rolandic.config.options import Benchmark
from rolandic.data.loader import TrialLoader
from rolandic.data.sources.files import Files
from rolandic.evaluation.unit_runner import UnitRunner
from rolandic.models.transfer.front_end import WithFrontEnd
from rolandic.training.fit import FitContext
from rolandic.workflows.planning import plan
from tests.support.deployment import CHANNELS, SFREQ
from tests.support.pages import Page
from tests.support.people import assert_refused, louder, noise, shuffled, store, succeeded

BOTH = "dataset=[north.yaml,south.yaml]"
BRIEFLY = {"trainer.max_epochs": 1, "trainer.fast": False}  # which compiles no kernels


def person(seed, **options):
    return louder(noise(seed, shuffled(12, seed), **options))


def lab(name, *people, **options):
    for number, raw in enumerate(people, 1):
        store(raw, f"S{number}", root=name)
    Path(f"{name}.yaml").write_text(json.dumps({"root": name, **options}))


@pytest.fixture
def labs(rolandic):
    """Two labs, each with its own S1 and S2."""
    lab("north", person(0), person(1))
    lab("south", person(2), person(3))


@pytest.fixture
def fits(monkeypatch):
    """The subjects that each fit has trained on, and its weights."""
    seen, fit = [], FitContext.fit

    def recorded(self, trials, splits, decoder=None):
        fitted = fit(self, trials, splits, decoder)
        subjects = sorted(set(trials.meta["subject"].iloc[splits[0].train]))
        seen.append((subjects, fitted.fits[0].decoder.state_dict()))
        return fitted

    monkeypatch.setattr(FitContext, "fit", recorded)
    return seen


def planned(**options):
    chosen = {"dataset": ["north.yaml", "south.yaml"], "model": "csp_lda", **options}
    return plan([Benchmark.parse(compose_config("benchmark", chosen))])


@pytest.mark.usefixtures("no_report")
def test_datasets_meet_on_what_they_share_and_the_log_says_what_each_lost(rolandic):
    three = noise(0, np.resize(["left_hand", "right_hand", "feet"], 18))
    lab("north", louder(three))
    other = person(1, duration=3).drop_channels(CHANNELS[-1]).resample(100, verbose="error")
    other.annotations.rename({"left_hand": "left", "right_hand": "T2"})
    lab("south", other, labels={"right_hand": "T2"})
    classes = "task.classes=[left_hand,right_hand,feet]"
    log = succeeded(rolandic("benchmark", BOTH, classes, "model=csp_lda", "out=r")).err
    assert (
        f"north loses the class(es) feet; it loses 1 of its {len(CHANNELS)} channels "
        f"({CHANNELS[-1]}); it is resampled from {SFREQ:g} to 100 Hz; it is cut from 0.6-4 s to "
        "0.6-3 s."
    ) in " ".join(log.split())
    assert "south loses nothing" in log
    results = read_csv(Path("r/results.csv"))
    shown = results[["dataset", "subject", "n_classes", "channels", "tmax"]].to_numpy().tolist()
    assert shown == [[name, "S1", 2, len(CHANNELS) - 1, 3.0] for name in ("north", "south")]
    assert results["score"].min() > 0.9


def test_another_reference_changes_no_trial(rolandic):
    lab("north", person(0))
    lab("south", person(0).set_eeg_reference(["C3", "C4"], verbose="error"))
    north, south = (
        api.load_epochs(f"{name}/1", dataset=["north.yaml", "south.yaml"]).get_data()
        for name in ("north", "south")
    )
    np.testing.assert_allclose(north, south, atol=1e-9)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda raw: raw.annotations.rename({"left_hand": "T1"}), "dataset.south.labels="),
        (lambda raw: raw.rename_channels(lambda n: f"E{CHANNELS.index(n)}"), "share no channel"),
        (lambda raw: raw.pick(["C3", "C4"]), "preprocess.reference=recorded"),
        (lambda raw: raw.apply_function(lambda x: x * 100), "dataset.south.scale=0.01"),
        (lambda raw: raw.filter(8, 30, verbose="error"), "'preprocess.band=["),
    ],
)
def test_datasets_that_cannot_meet_are_refused(rolandic, change, words):
    lab("north", person(0))
    change(other := person(1))
    lab("south", other)
    assert_refused(rolandic("benchmark", BOTH, "model=csp_lda"), words)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("benchmark", BOTH, "dataset.runs=1"), "dataset.north.runs="),
        (("benchmark", BOTH, "dataset.subjects=1"), "north/1"),
        (("benchmark", BOTH, "dataset.south.root=gone"), "dataset.south.root does not exist"),
        (("benchmark", "dataset=[files,files]"), "does not distinguish"),
        (("train", "dataset=north.yaml", "protocol=cross_dataset"), "only one is chosen"),
        (("analyze", BOTH), "describes one dataset"),
    ],
)
def test_an_option_that_does_not_suit_the_datasets_is_refused(rolandic, labs, arguments, words):
    assert_refused(rolandic(*arguments), words)


def test_the_only_dataset_also_takes_options_under_its_name():
    plain, named = (
        compose_config("benchmark", {"dataset": "sim_days", key: 2})
        for key in ("dataset.n_subjects", "dataset.sim_days.n_subjects")
    )
    assert plain == named
    assert "labels" not in Benchmark.parse(plain).resolved["dataset"]


def test_an_experiment_may_list_datasets(tmp_path):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment/two.yaml").write_text(
        "# @package _global_\ndefaults:\n  - override /dataset: [sim_bimanual, sim_days]\n"
        "dataset: {n_subjects: 1, sim_days: {seed: 5}}"
    )
    each = compose_config("benchmark", {"experiment": "two"}, tmp_path)["dataset"]
    found = {key: (one["n_subjects"], one["seed"]) for key, one in each.items()}
    assert found == {"sim_bimanual": (1, 0), "sim_days": (1, 5)}


def test_each_dataset_is_held_out_by_one_fit(rolandic, labs, fits):
    Path("people.csv").write_text("subject,age\nnorth/S1,20\nnorth/S2,30\nsouth/S1,40\nsouth/S2,50")
    options = ("protocol=cross_dataset", "controls.permutations=1", "participants=people.csv")
    succeeded(rolandic("benchmark", BOTH, "model=[csp_lda,tangent_lr]", *options, "out=r"))
    north, south = ([f"{name}/S1", f"{name}/S2"] for name in ("north", "south"))
    assert [subjects for subjects, _ in fits] == [south] * 4 + [north] * 4
    results = read_csv(Path("r/results.csv"))
    assert results.groupby(["dataset", "subject"]).size().tolist() == [2] * 4
    assert set(results["test_trials"]) == {12}
    ages = read_csv(Path("r/participants.csv")).set_index(["dataset", "subject"])["age"]
    assert ages["south", "S1"] == 40
    assert "4 subjects in 2 datasets" in Page(Path("r/report.html")).text
    Path("people.csv").write_text("subject,age\nS1,20")
    assert_refused(rolandic("benchmark", BOTH, *options), "north/S1")


@pytest.mark.parametrize("protocol", ["cross_dataset", "cross_subject"])
@pytest.mark.parametrize("known_by", ["signal", "name"])
def test_one_person_is_never_on_both_sides(rolandic, fits, monkeypatch, protocol, known_by):
    lab("north", person(0))
    lab("south", person(0 if known_by == "signal" else 1), person(2))
    if known_by == "name":
        monkeypatch.setattr(Files, "public_name", lambda self: "published")
    UnitRunner().run(planned(protocol=protocol)[0].unit)
    assert [subjects for subjects, _ in fits] == [["south/S2"]]


@pytest.mark.parametrize("model", ["tangent_transfer", "eegnet_transfer"])
@pytest.mark.parametrize("protocol", ["cross_dataset", "holdout"])
def test_poisoned_test_trials_change_no_weight(labs, fits, monkeypatch, model, protocol):
    options = {"protocol": protocol, "protocol.pool": protocol == "holdout", "model": model}
    unit = planned(**options, **BRIEFLY)[0].unit
    load, scores = TrialLoader.load, []

    def poisoned(self, subject, **keywords):
        trials = load(self, subject, **keywords)
        tested = np.full(len(trials), subject.startswith("north/"))
        if protocol == "holdout":
            tested &= (np.arange(len(trials)) >= 8) & (subject == "north/S1")
        windows = np.where(
            tested[:, None, None], 50 * trials.windows[:][:, ::-1], trials.windows[:]
        )
        targets = np.where(tested, 1 - trials.targets, trials.targets)
        return replace(trials, windows=windows, targets=targets)

    for loading in (load, poisoned):
        monkeypatch.setattr(TrialLoader, "load", loading)
        scores.append(UnitRunner().run(unit)["predictions"]["p_left_hand"])
    (_, clean), (_, after) = fits
    torch.testing.assert_close(after, clean, rtol=0, atol=0)
    assert not np.allclose(*scores)


@pytest.mark.usefixtures("no_report")
def test_a_model_of_several_datasets_names_them_and_knows_its_people(rolandic, labs):
    options = ("model=tangent_transfer", "protocol=cross_dataset")
    succeeded(rolandic("train", BOTH, *options, "out=base"))
    card = Path("base/model_card.md").read_text()
    assert "48 trials of north + south, subject(s) north/S1, north/S2, south/S1, south/S2" in card
    assert "2 folds of held-out datasets" in card
    lab("east", person(4), person(3))
    assert_refused(rolandic("benchmark", "dataset=east.yaml", "init=base"), "subject(s) S2,")
    succeeded(rolandic("train", "dataset=east.yaml", "dataset.subjects=1", "init=base", "out=m"))
    training = json.loads(Path("m/manifest.json").read_text())["training"]
    assert training["preprocess"]["reference"] == "average"


def test_a_simulated_dataset_stays_labelled_beside_a_real_one(labs):
    few = {"dataset.sim_bimanual.n_subjects": 1, "dataset.sim_bimanual.n_trials": 10}
    entries = planned(dataset=["north.yaml", "sim_bimanual"], **few)
    assert [entry.traits["simulated"] for entry in entries] == [False, False, True]
    assert any("Simulated data (sim_bimanual)" in note for note in entries[0].unit.loader.notes)


@pytest.mark.usefixtures("no_report")
def test_the_winner_is_calibrated_on_a_pool_of_both_datasets(rolandic, labs, fits):
    options = ("model=tangent_transfer", "protocol=holdout", "protocol.pool=true")
    hint = succeeded(rolandic("benchmark", BOTH, *options, "out=r")).out
    assert "'dataset.subjects=[south/S1]'" in hint
    succeeded(rolandic("train", "--from", "r", "dataset.subjects=south/S1", "out=m"))
    assert fits[4][0] == ["north/S1", "north/S2", "south/S2"]
    assert fits[-1][0] == ["south/S1"]


@pytest.mark.usefixtures("no_report")
def test_a_search_sees_only_its_own_subjects(rolandic, labs, fits):
    pytest.importorskip("optuna")
    search = ("-m", "hydra/sweeper=optuna", "hydra.sweeper.n_trials=1", "search.subjects=north/1")
    space = ("model=csp_lda", "model.csp_lda.n_filters=2,4")
    succeeded(rolandic("benchmark", BOTH, *search, *space, "out=r"))
    scored = [["north/S2"], ["south/S1"], ["south/S2"]]
    assert [subjects for subjects, _ in fits] == [["north/S1"], *scored]


@pytest.mark.usefixtures("no_report")
def test_a_sweep_over_roots_gives_datasets(rolandic, labs, tmp_path):
    roots = f"dataset.root={tmp_path / 'north'},{tmp_path / 'south'}"
    succeeded(rolandic("benchmark", "-m", "dataset=files", roots, "model=csp_lda", "out=r"))
    results = read_csv(Path("r/results.csv"))
    assert results["dataset"].tolist() == ["north", "north", "south", "south"]
    assert set(results["pipeline"]) == {"csp_lda"}
    assert str(tmp_path) not in Path("r/results.csv").read_text()
    assert_refused(rolandic("train", "--from", "r", "dataset.name=sout"), "dataset.name=north")
    for choice in ("dataset.name=south", f"dataset.root={tmp_path / 'south'}"):
        shown = succeeded(rolandic("train", "--from", "r", choice, "--cfg", "job")).out
        assert f"root: {tmp_path / 'south'}" in shown


def test_a_dataset_is_scored_anew_for_each_companion(rolandic, labs):
    lab("east", person(4))
    sweep = ("-m", BOTH, "dataset.south.root=south,east", "model=csp_lda", "--dry-run")
    units = succeeded(rolandic("benchmark", *sweep, "protocol=cross_dataset")).out
    for root in ("south", "east"):
        assert f"north subject S1 csp_lda:dataset.south.root={root}" in units
        assert f"south-{root} subject S1" in units


def test_each_held_out_subject_is_aligned_by_their_own_unlabelled_windows(labs, monkeypatch):
    asked = []
    monkeypatch.setattr(WithFrontEnd, "for_session", lambda self, *who: asked.append(who) or self)
    options = {"model": "eegnet_transfer", "protocol.unlabelled": True, **BRIEFLY}
    UnitRunner().run(planned(protocol="cross_dataset", **options)[1].unit)
    assert asked == [("north/S1", "1"), ("north/S2", "1")]
