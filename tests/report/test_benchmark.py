import re
from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.text import Text
from scipy import stats

from rolandic.report import page as page_module
from rolandic.report.benchmark import write_report
from rolandic.report.sections import classes, training_curves
from tests.support.pages import Page
from tests.support.runs import noisy, predictions, results, run_of


@pytest.fixture
def report(tmp_path, monkeypatch):
    """The page of some runs. Drawing is most of the cost, and test_page.py covers it."""
    monkeypatch.setattr(page_module, "svg", lambda figure: "")

    def write(*runs, whole=True):
        answer = write_report(runs, tmp_path / "page.html")
        page = Page(tmp_path / "page.html")
        assert all(line in page.text for line in answer.splitlines())
        assert ("could not be made" not in page.text) == whole
        return page

    return write


def rows_with(table, **columns):
    return table[["dataset", "subject", "pipeline"]].assign(**columns)


def test_scores_protocol_chance_and_screen(report):
    page = report(run_of(results({"a": [0.6, 0.8, 0.9], "b": [0.5, 0.5, 0.65]}, simulated=True)))
    summary = page.table("mean-scores").set_index("model")
    assert list(summary["mean"]) == pytest.approx([2.3 / 3, 0.55])
    levels = summary.loc["a", ["chance", "chance limit", "how many above"]].tolist()
    assert levels == pytest.approx([0.5, 0.64, 2], abs=0.01)
    assert list(page.table("subjects-who-pass")["subjects"]) == ["2, 3", "none"]
    assert "Protocol: within_session" in page.text
    assert "The scores hold for that session" in page.text
    assert page.text.index("Simulated data (lab)") < page.text.index("Protocol:")


def test_a_model_that_uses_other_subjects_is_marked_everywhere(report):
    table = results(noisy(8, my_transfer=0.1, csp_lda=0))
    page = report(run_of(table, predictions=predictions(table, {"left": 0.7, "right": 0.6})))
    rest = page.text.replace("The comparison is uneven: my_transfer", "")
    for text in (rest, *(text for name, text in page.files if name.endswith(".csv"))):
        assert text.count("my_transfer") == text.count("my_transfer (uses other subjects)")


def test_the_page_says_what_it_did_with_runs_that_are_not_pairs(report):
    first, second = np.random.default_rng(0).normal([[0.6], [0.7]], 0.05, (2, 8))
    page = report(run_of(results({"a": first})), run_of(results({"a": second}, split="other")))
    (row,) = page.table("differences-between").to_dict("records")
    assert (row["first"], row["second"], row["test"]) == ("a [run #2]", "a [run #1]", "Welch")
    assert "compared as independent samples" in page.text
    assert "No ranks" in page.text


def test_notes_are_said_once_and_the_confound_stands_beside_the_scores(report):
    table = results(noisy(30, a=0, b=0))
    dropped = rows_with(table, note=table["subject"] + " trials ran past the end")
    notes = pd.concat([dropped, rows_with(table, note="Classes come from different runs.")])
    page = report(run_of(table, notes=notes))
    assert len(page.table("notes-on-the-data")) == 2
    assert page.text.index("30 subjects: Classes come from") < page.text.index("Mean scores")


def test_a_run_in_which_everything_failed(report):
    page = report(run_of(failures=rows_with(results(noisy(3, a=0)), reason="The file is gone.")))
    assert "3 units failed" in page.text
    assert page.table("the-units").to_numpy().tolist() == [["The file is gone.", "1, 2, 3", "a"]]


@pytest.mark.parametrize(
    "table",
    [
        results({"a": [0.7]}),
        results({"a": [0.7], "b": [0.7]}),
        results({"a": [1.0] * 3, "b": [1.0] * 3, "c": [1.0] * 3}, time=0.0),
        results({"a:optimistic": [0.7, 0.8], "b:eog": [0.5, 0.6]}),
        results({"a": [0.7, 0.8], "b": [np.nan, 0.6]}, score=[0.7, np.nan, 0.6]),
        results(noisy(4, a=0, b=0), score=np.nan),
        results(noisy(4, a=0, b=0), metric="r").drop(columns=["accuracy", "n_classes"]),
        results(noisy(4, a=0, b=0))[["dataset", "subject", "session", "pipeline", "score"]],
    ],
    ids=["one", "one subject", "perfect", "variants", "holes", "no score", "regression", "bare"],
)
def test_thin_results_give_a_whole_page(report, table):
    assert "nan" not in report(run_of(table)).text.split()


@settings(max_examples=4)
@given(st.integers(0, 2**32))
def test_any_mix_of_runs_gives_a_whole_page(report, seed):
    generator = np.random.default_rng(seed)

    def table(dataset, task):
        names = generator.permutation(["a", "b", "a:eog", "b:optimistic", "a_transfer"])[:3]
        scores = generator.choice([0.5, 0.75, 1, np.nan], (3, generator.integers(1, 5)))
        scores[0, 0] = 0.5
        choices = {"split": "sst", "session": "01", "protocol": ["transfer", "cross_session"]}
        columns = {name: generator.choice(list(values)) for name, values in choices.items()}
        return results(dict(zip(names, scores, strict=True)), dataset=dataset, task=task, **columns)

    def run(name):
        places = generator.choice(["u", "v"], (generator.integers(1, 4), 2))
        return run_of(*(table(*place) for place in places), name=name, swept=["task", "protocol"])

    assert "nan" not in report(run("one"), run("two")).text.split()


def test_a_section_that_fails_does_not_lose_the_page(report, monkeypatch, caplog):
    monkeypatch.setattr(classes, "section", lambda run: 1 / 0)
    page = report(run_of(results(noisy(4, a=0))), whole=False)
    assert "Mean scores" in page.text
    assert "ZeroDivisionError" in caplog.text


def test_many_models_leave_the_leaders_tests_only(report):
    page = report(run_of(results(noisy(6, **{f"m{i}": i / 100 for i in range(40)}))))
    tests = page.table("every-test")
    assert len(tests) == 39
    corrected = page.table("differences-between")["p, Holm"]
    assert corrected.min() == pytest.approx(tests["t p"].min() * 40 * 39 / 2)


def test_classes_are_compared_by_subject(report):
    table = results(noisy(3, a=0))
    trials = predictions(table, {"left": 0.8, "right": 0.6, "both": 0.5})
    trials = pd.concat([trials.assign(seed=seed) for seed in (0, 1)], ignore_index=True)
    page = report(run_of(table, predictions=trials.assign(p_right=0, p_left=0, p_both=0)))
    rates = page.table("true-positive-rates")
    assert dict(zip(rates["class"], rates["mean"].round(6), strict=True)) == {
        "right": 0.6,
        "left": 0.8,
        "both": 0.5,
    }
    assert list(rates["predicted left"]) == [24, 48, 30]
    tests = page.table("true-positive-rate-of")
    assert list(tests["difference"]) == pytest.approx([-0.2, 0.1, 0.3])
    assert set(tests["n"]) == {3}


def test_the_reset_is_marked_between_the_stages():
    curve = pd.DataFrame({"stage": [1] * 7 + [2] * 3, "session": "0", "seed": 0, "fold": 0})
    curve[["dataset", "pipeline", "subject"]] = "x"
    curve[["train_loss", "train_accuracy", "validation_loss", "validation_accuracy"]] = 0.5
    chart = training_curves.section(run_of(curves=curve)).parts[-1]
    resets = [a.lines[-1] for a in chart.figure.axes]
    assert [(one.get_label(), one.get_xdata()[0]) for one in resets] == [("reset", 7.5)] * 2


def test_the_stages_epochs_add_up():
    lengths = [(2, 9), (6, 1), (7, 8)]  # whose medians, 6 and 8, are of no one fit
    stages = [(fold, stage) for fold, two in enumerate(lengths) for stage in np.repeat([1, 2], two)]
    curves = pd.DataFrame(stages, columns=["fold", "stage"]).assign(session="0", seed=0)
    curves[["dataset", "pipeline", "subject"]] = "x"
    curves[["train_loss", "train_accuracy", "validation_loss", "validation_accuracy"]] = 0.5
    table = training_curves.section(run_of(curves=curves)).parts[1].frame
    assert table[["stage 1", "stage 2", "epochs", "longest fit"]].values.tolist() == [
        [2, 9, 11, 15]
    ]


def test_tasks_are_compared_by_subject(report):
    scores = noisy(9, x=0.1, y=0)
    tables = [results({"a": scores[task]}, dataset=f"lab:{task}", task=task) for task in scores]
    found = report(run_of(*tables)).table("each-model-s-score")
    assert found["p, Holm"].item() == pytest.approx(stats.ttest_rel(*scores.values()).pvalue)


def test_datasets_are_combined(report):
    runs = [run_of(results(noisy(8, a=0.1, b=0), dataset=name), name=name) for name in "vwxyz"]
    assert report(*runs).table("combined")[["datasets", "subjects"]].values.tolist() == [[5, 40]]


def test_controls(report):
    scores = {"a": [0.8, 0.9, 0.7], "a:eog": [0.9, 0.95, 0.6], "a:optimistic": [0.9, 1, 0.8]}
    page = report(run_of(results(scores, permutation_p=[0.01, 0.04, 0.5] + [np.nan] * 6)))
    assert page.text.index("The EOG control beats chance (a:eog)") < page.text.index("Protocol:")
    assert page.table("each-model-on-the-eog")["their mean EEG accuracy"].item() == 0.7
    assert set(page.table("mean-scores")["kind"]) == {"model", "EOG control", "optimistic"}
    permuted = page.table("how-often")[["tests", "p at most 0.05", "still after Holm"]]
    assert permuted.values.tolist() == [[3, 2, 1]]


def test_participants(report):
    scores, generator = noisy(20, a=0), np.random.default_rng(0)
    answers = {
        "subject": [str(number) for number in range(1, 21)],
        "kinaesthetic": 5 * scores["a"] + generator.normal(0, 0.3, 20),
        "difficulty_left": [2, 3] * 10,
        "difficulty_both": [4] * 20,
    }
    page = report(run_of(results(scores), participants=pd.DataFrame(answers)[::-1]))
    found = page.table("correlations").set_index("with").loc["kinaesthetic"]
    r, p = stats.pearsonr(answers["kinaesthetic"], scores["a"])
    assert (found["Pearson r"], found["p, Holm"]) == pytest.approx((r, 2 * p))
    assert page.table("difficulty")[["difference", "test"]].values.tolist() == [[-1.5, "Wilcoxon"]]


def test_each_swept_option_is_averaged_over_the_others(report):
    tables = [
        results(
            {f"a:size={size},mode={mode}": np.linspace(0.5, 0.6, 4) + size / 100 + gain}
        ).assign(size=size, mode=mode)
        for size in (16, 2)
        for mode, gain in (("x", 0), ("y", 0.1))
    ]
    page = report(run_of(*tables, swept=["size", "mode"]))
    by_size, by_mode = page.table("mean-score-by-size"), page.table("mean-score-by-mode")
    assert by_size[["value", "mean"]].to_numpy() == pytest.approx(np.array([[2, 0.62], [16, 0.76]]))
    assert list(by_mode["mean"]) == pytest.approx([0.64, 0.74])


@pytest.mark.parametrize("options", ["a", "abc"])
def test_a_sweeps_page_opens_with_the_sweep_and_folds_the_rest(report, tmp_path, options):
    tables = [
        results(noisy(4, **{f"m:{values}": sum(values) / 50})).assign(
            **dict(zip(options, values, strict=True))
        )
        for values in product((1, 2), repeat=len(options))
    ]
    page = report(run_of(*tables, swept=options))
    unfolded = (tmp_path / "page.html").read_text("utf-8").partition('<details class="section">')[0]
    assert re.findall("<h2>(.*)</h2>", unfolded) == ["Sweep"]
    assert "How much each option matters" in unfolded
    assert f"best of {len(tables)} settings of m" in unfolded
    assert page.table("settings-by").loc[0, list(options)].tolist() == [2] * len(options)


def test_a_large_sweep_draws_its_baseline_and_its_winners_curves(report, monkeypatch):
    def labels(figure):
        return "".join(f">{text.get_text()}<" for text in figure.findobj(Text))

    monkeypatch.setattr(page_module, "svg", labels)
    tables = [results(noisy(6, **{f"m:a={a}": a / 100})).assign(a=a) for a in range(20)]
    table = pd.concat([*tables, results(noisy(6, csp=-0.2))])
    epochs = pd.DataFrame({"stage": 1, "train_loss": [0.7, 0.6], "validation_loss": np.nan})
    epochs = epochs.assign(train_accuracy=np.nan, validation_accuracy=np.nan, fold=0)
    curves = pd.concat(tables)[["dataset", "pipeline", "subject", "session", "seed"]]
    page = report(run_of(table, swept=["a"], curves=curves.merge(epochs, how="cross")))
    main = page.figures[0]
    assert (">csp<" in main, ">m:a=19<" in main, ">m:a=0<" in main) == (True, True, False)
    assert "lead over csp" in main
    assert "Mean AUC by a" in page.text
    assert "m:a=19 on lab: the fit of median length" in page.text


def test_a_runs_own_page_links_to_its_physiology(report, tmp_path):
    run = run_of(config={"physiology": True})
    assert "ERSP" not in report(run).text
    (tmp_path / "results.csv").touch()
    assert "ERSP" in report(run).text


def test_a_search_is_shown_as_no_test(report):
    trials = {"trial": [0, 1], "rate": [1e-4, 0.1], "kind": ["u", "v"], "score": [0.9, 0.8]}
    search = pd.DataFrame(trials).assign(chosen=[True, False])
    page = report(run_of(results(noisy(3, a=0)), search=search))
    assert "not test scores" in page.text
    assert "Chosen of 2 trials: rate=0.0001, kind=u." in page.text
