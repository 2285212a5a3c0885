from pathlib import Path

import numpy as np
import pytest

from rolandic.cli.config_arguments import compose_command
from rolandic.common.csv_files import read_csv
from rolandic.config.options import Benchmark
from rolandic.data.tasks.self_paced_task import timelines_of, trial_starts
from rolandic.deploy.saved_model import load
from rolandic.evaluation.commands import threshold
from tests.support.deployment import SFREQ, deployed
from tests.support.self_paced import CUES, paced, paced_options, paced_raw, write_runs


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return paced(tmp_path_factory.getbasetemp())


def benchmark(rolandic, root, *more, out="run"):
    outcome = rolandic("benchmark", *paced_options(root, *more), f"out={out}")
    assert outcome.status == 0, outcome.err
    return outcome, read_csv(Path(out, "results.csv"))


def test_the_benchmark_and_a_model_trained_on_its_runs_give_the_same_commands(rolandic, files):
    outcome, results = benchmark(rolandic, files.root, "save_folds=true")
    (row,) = results.itertuples()
    assert (row.hit_rate, row.attempts, row.metric) == (1, 8, "roc_auc")
    assert 1 < row.latency < 4
    assert row.threshold == pytest.approx(load(files.folder).manifest.commands.threshold)
    for name in ("hit_rate", "false_per_minute", "latency", "100% of attempts caught"):
        assert name in outcome.out
    page = Path("run/report.html").read_text()
    for text in ("Self-paced commands", "random commands", "Shaded spans are attempts"):
        assert text in page
    assert "Online screen" not in page

    expected = read_csv(Path("run/commands.csv"))[["time", "prediction"]]
    for model in (files.folder, files.onnx, next(Path("run/folds").glob("*/*"))):
        said = rolandic("predict", model, files.recording, "--commands", "--out", "commands.csv")
        assert "100% of attempts caught" in said.out
        assert read_csv(Path("commands.csv")).equals(expected)


def test_the_adapted_benchmark_gives_the_commands_of_predict(rolandic, files, tmp_path, no_report):
    gains = np.linspace(0.5, 2, 8)[:, None]
    later = paced_raw(3).apply_function(lambda signal: gains * signal, channel_wise=False)
    recording = write_runs(tmp_path / "data", [*map(paced_raw, range(3)), later])[3]
    results = benchmark(rolandic, tmp_path / "data", "protocol.adapt=true")[1].set_index("pipeline")
    assert results["hit_rate"]["csp_lda:adapted"] > results["hit_rate"]["csp_lda"]
    rolandic("predict", files.onnx, recording, "--commands", "--adapt", "--out", "commands.csv")
    commands = read_csv(Path("run/commands.csv")).query("pipeline == 'csp_lda:adapted'")
    expected = commands[["time", "prediction"]].reset_index(drop=True)
    assert read_csv(Path("commands.csv")).equals(expected)


def test_the_tested_run_has_no_say_in_the_threshold(rolandic, files, tmp_path, no_report):
    other = paced_raw(9).apply_function(lambda signal: 3 * signal)
    write_runs(tmp_path / "data", [*map(paced_raw, range(3)), other])
    results = benchmark(rolandic, tmp_path / "data")[1]
    assert results["threshold"][0] == pytest.approx(load(files.folder).manifest.commands.threshold)


def test_one_movement_in_one_run_is_enough_and_no_fit_sees_its_held_out_signal(
    rolandic, tmp_path, monkeypatch, no_report
):
    write_runs(tmp_path / "data", [paced_raw(0)])
    seen, fold_of = [], threshold._fold

    def watched(trials, rows, held_out):
        fold = fold_of(trials, rows, held_out)
        seen.append((trial_starts(trials)[fold.train], held_out[0].windows.starts))
        return fold

    monkeypatch.setattr(threshold, "_fold", watched)
    outcome, results = benchmark(rolandic, tmp_path / "data", "task.classes={grasp:[T1,T2]}")
    assert "last quarter" in outcome.err
    assert (results["attempts"][0], results["hit_rate"][0]) == (2, 1)
    tested_from = read_csv(Path("run/command_timeline.csv"))["time"].min() * SFREQ - 2 * SFREQ
    for trained, decided in seen[-3:]:
        assert np.abs(trained[:, None] - decided).min() >= 2 * SFREQ
        assert max(trained.max(), decided.max()) + 2 * SFREQ <= tested_from


def test_idle_windows_lie_outside_the_attempts_and_rest_is_idle(files):
    options = paced_options(files.root, "task.classes={grasp:T1,Rest:T2}")
    run = Benchmark.parse(compose_command("benchmark", options))
    loader = run.loader(run.tasks[0])
    trials = loader.load("S1")
    assert trials.layout.outputs == ("idle", "grasp")
    after = trial_starts(trials)[:, None] / SFREQ - CUES[::2]
    assert ((after >= 0.5) & (after <= 2.4)).any(axis=1).tolist() == (trials.targets == 1).tolist()
    assert not ((after > -2) & (after < 5))[trials.targets == 0].any()
    signal, start = timelines_of(loader, trials)[0].windows.signal, trial_starts(trials)[5]
    np.testing.assert_array_equal(signal[:, start : start + 2 * SFREQ], trials.windows[5])


def test_the_card_states_the_rates_or_warns_of_rest(rolandic, files, tmp_path_factory):
    card = (files.folder / "model_card.md").read_text()
    assert "false commands a minute" in card
    assert "never seen rest" not in card
    cued = deployed(tmp_path_factory.getbasetemp())
    assert "never seen rest" in (cued.folder / "model_card.md").read_text()
    for words in (("predict", cued.onnx, cued.recording), ("stream", cued.onnx)):
        refusal = rolandic(*words, "--commands")
        assert refusal.status == 2
        assert "protocol=self_paced" in refusal.err


@pytest.mark.parametrize(
    ("option", "said"),
    [
        ("preprocess=moabb", "preprocess.zero_phase=false"),
        ("commands.dwel=1", "commands.dwell"),
        ("commands.attempt=[5,1]", "must start before it ends"),
        ("commands.attempt=[-10,30]", "no whole window of 2 s of idle"),
        ("task.classes={rest:T1}", "needs a movement"),
    ],
)
def test_options_that_cannot_give_commands_are_refused(rolandic, files, option, said):
    outcome = rolandic("benchmark", *paced_options(files.root, option))
    assert outcome.status == 2
    assert said in outcome.err


def test_a_real_imagined_grasp_is_caught_far_more_often_than_by_luck(
    rolandic, real_data, no_report
):
    options = ["dataset=bids", f"dataset.root={real_data / 'grasp'}", "dataset.runs=[1,2,3,4]"]
    options += ["dataset.subjects=['09']", "task.classes={grasp:OVTK_GDF_Right}", "model=csp_lda"]
    assert rolandic("benchmark", *options, "protocol=self_paced", "out=run").status == 0
    (row,) = read_csv(Path("run/results.csv")).itertuples()
    assert row.attempts == 20
    assert row.hit_rate > 0.5 > 2 * row.random_hit_rate
