import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from rolandic.results.statistics.cohorts import cohorts_of, with_pool_marked
from rolandic.results.statistics.comparisons import compare_models, meta_analysis
from rolandic.results.statistics.verdict import verdict
from tests.support.runs import noisy, results, run_of


def said(*runs):
    cohorts = cohorts_of(runs)
    return verdict(cohorts, meta_analysis(cohorts))


def only_comparison(*runs):
    (cohort,) = cohorts_of(runs)
    (comparison,) = compare_models(cohort)
    return comparison


def test_a_win_comes_with_its_interval_p_and_subjects():
    scores = noisy(30, csp_lda=0, fbcnet=0.015)
    test = stats.ttest_rel(scores["fbcnet"], scores["csp_lda"])
    low, high = test.confidence_interval()
    assert said(run_of(results(scores))) == (
        f"fbcnet beats csp_lda by {(low + high) / 2:.3f} AUC "
        f"(95 % interval {low:.3f} to {high:.3f}, p = {test.pvalue:.3f}, 30 subjects)."
    )


def test_identical_scores_cannot_be_told_apart():
    text = said(run_of(results(dict.fromkeys("ab", np.linspace(0.5, 1, 25)))))
    assert text.startswith("a and b do not differ significantly: neither leads")
    assert "p = 1.00" in text


def test_a_tie_at_the_top_still_names_who_is_beaten():
    scores = noisy(20, a=0.1, c=0)
    text = said(run_of(results({**scores, "b": scores["a"]})))
    assert "a and b do not differ significantly" in text
    assert "a beats c by" in text


def test_seeds_and_sessions_are_averaged_within_each_subject():
    tables = [
        results(noisy(6, 2 * seed + day, a=0.1, b=0), seed=seed, session=str(day), split=str(seed))
        for seed in range(3)
        for day in range(2)
    ]
    run = run_of(*tables)
    means = run.results.pivot_table("score", "subject", "pipeline")
    found = only_comparison(run).difference
    assert found.sizes == (6, 6)
    assert found.t_p == pytest.approx(stats.ttest_rel(means["a"], means["b"]).pvalue)


def test_with_one_subject_the_unit_is_the_session():
    table = results(noisy(7, a=0.1, b=0))
    assert "7 sessions" in said(run_of(table.assign(session=table["subject"], subject="1")))


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"split": "other"}, "splits"),
        ({"protocol": "transfer"}, "protocols"),
        ({"first_subject": 11}, "subjects or splits"),
    ],
)
def test_scores_that_are_not_pairs_are_not_paired(change, reason):
    scores = noisy(10, a=0.03, b=0)
    runs = run_of(results({"a": scores["a"]})), run_of(results({"b": scores["b"]}, **change))
    found = only_comparison(*runs).difference
    assert not found.paired
    assert found.t_p == pytest.approx(stats.ttest_ind(*scores.values(), equal_var=False).pvalue)
    assert f"10 and 10 subjects; not paired, because their {reason} differ" in said(*runs)


def test_a_model_gains_nothing_by_failing_on_the_hard_subjects():
    worse = [np.nan] * 3 + [0.88, 0.87, 0.89]
    run = run_of(results({"worse": worse, "better": [0.5] * 3 + [0.9] * 3}))
    found = only_comparison(run)
    assert (found.first, found.difference.sizes) == ("better", (3, 3))
    assert "paired on only the subjects and splits that both have" in said(run)


def test_only_shared_seeds_are_paired():
    scores = noisy(8, a=0.1, b=0)
    run = run_of(results(scores), results({"a": np.ones(8)}, seed=1, split="second"))
    expected = np.mean(scores["a"] - scores["b"])
    assert only_comparison(run).difference.mean == pytest.approx(expected)


def test_metrics_are_never_mixed():
    runs = run_of(results(noisy(9, a=0.2))), run_of(results(noisy(9, b=0), metric="kappa"))
    assert "compared separately" in said(*runs)
    assert "beats" not in said(*runs)


def test_a_name_that_two_runs_share_stays_two_models():
    old, new = run_of(results(noisy(9, a=0)), name="old"), results(noisy(9, a=0.1))
    assert said(old, run_of(new, name="new")).startswith("a [new] beats a [old] by 0.100")


def test_a_model_with_other_options_is_not_pooled_across_datasets():
    def run(dataset, filters):
        table = results(noisy(9, a=0.1, b=0), dataset=dataset)
        return run_of(table, name=dataset, config={"model": {"a": {"n_filters": filters}}})

    assert "18 subjects in 2 datasets" in said(run("x", 4), run("y", 4))
    assert "2 datasets" not in said(run("x", 4), run("y", 8))


def test_the_tasks_of_a_dataset_do_not_count_its_subjects_again():
    tasks = [
        results(noisy(8, seed, a=0.1, b=0), dataset=f"lab:{task}", task=task)
        for seed, task in enumerate("xyz")
    ]
    text = said(run_of(*tasks))
    assert "averaged over 3 tasks" in text
    assert ", 8 subjects)" in text


def test_variants_never_win():
    variants = {"a:optimistic": 0.2, "a:eog": 0.15}
    assert said(run_of(results(noisy(9, a=0.1, b=0, **variants)))).startswith("a beats b by")
    assert said(run_of(results(noisy(9, **variants)))).startswith("No model can be ranked")


@pytest.mark.parametrize(("metric", "winner"), [("r", "high"), ("rmse", "low")])
def test_regression(metric, winner):
    table = results(noisy(9, high=0.1, low=0), metric=metric, n_classes=np.nan)
    assert said(run_of(table)).startswith(f"{winner} beats")


def test_too_little_to_compare():
    assert "nothing was scored" in said(run_of())
    assert "no other model" in said(run_of(results(noisy(5, a=0))))
    assert said(run_of(results({"a": [0.9], "b": [0.6]}))).startswith("a and b cannot be tested")
    four = said(run_of(results({"a": [0.9], "b": [0.8], "c": [0.7], "d": [0.6]})))
    assert "a cannot be tested against c" in four
    assert "significantly" not in four


def test_two_subjects_decide_nothing_and_three_little():
    scores = {"a": [0.8, 0.9, 0.7], "b": [0.6, 0.701, 0.502]}
    text = said(run_of(results({name: two[:2] for name, two in scores.items()})))
    assert "No test can find a difference with 2 subjects" in text
    assert said(run_of(results(scores))).endswith("treat a significant difference as provisional.")


def test_a_test_that_no_lead_could_pass_says_so():
    text = said(run_of(results({"a": [1.0] * 7} | dict.fromkeys("bcd", [0.5] * 7))))
    assert "a and b differ in too few subjects for any difference to be significant" in text


def test_simulated_data_is_named():
    assert said(run_of(results(noisy(5, a=0), simulated=True))).endswith("The data is simulated.")


def test_tied_models_share_a_rank():
    (cohort,) = cohorts_of([run_of(results({"a": [0.9, 0.7], "b": [0.9, 0.6], "c": [0.5, 0.8]}))])
    assert cohort.ranks().mean().to_dict() == {"a": 1.75, "b": 2.25, "c": 2}


def with_kinds(scores):
    table = results(scores)
    kinds = {"n": "network", "c": "classical", "m": "mixed"}
    return table.assign(kind=table["pipeline"].str[0].map(kinds))


def test_the_best_network_meets_the_best_classical_model():
    scores = noisy(20, net_a=0, net_b=0.1, csp=0.05, cov=0.02, mix=0.2)
    top, others, duel, *_ = said(run_of(with_kinds(scores))).splitlines()
    assert top.startswith("mix beats net_b by")
    assert others == "mix also beats csp, cov, net_a."
    assert duel.startswith("Best network against best classical model: net_b beats csp by 0.05")


def test_the_two_sides_meet_among_many_models_and_across_datasets():
    gains = {f"net{i}": i / 100 for i in range(15)} | {"csp": -0.1, "mix": 0.2}
    runs = [run_of(with_kinds(noisy(9, **gains)).assign(dataset=name), name=name) for name in "xy"]
    for text in (said(runs[0]), said(*runs)):
        assert re.search(r"best classical model: net1\d beats csp", text)


def test_a_pool_on_one_side_is_named():
    assert "The comparison is uneven: net_transfer also learned" in said(
        run_of(with_kinds(noisy(9, net_transfer=0.1, csp=0)))
    )
    assert "pool" not in said(run_of(with_kinds(noisy(9, net_transfer=0.1, csp_transfer=0))))


def test_each_model_with_a_pool_is_marked_where_it_is_first_named():
    table = with_kinds(noisy(9, net_transfer=0.2, net2_transfer=0.1, csp=0))
    text = said(with_pool_marked(run_of(table.assign(uses_pool=table["pipeline"] != "csp"))))
    for name in ("net_transfer", "net2_transfer"):
        assert text.count(f"{name} (uses other subjects)") == 1
        assert text.index(f"{name} (uses") == text.index(name)
    assert text.count("net_transfer") > 1


@pytest.mark.parametrize(("limit", "told"), [(5, True), (6, False)])
def test_a_network_at_its_epoch_limit_is_named(limit, told):
    table = with_kinds(noisy(3, net=0, csp=0))
    fits = table[table["pipeline"] == "net"].assign(fold=0, epoch_limit=limit)
    curves = pd.concat(
        [fits.loc[fits.index.repeat([5, 5, 4])].assign(stage=1), fits.assign(stage=2)]
    )
    text = said(run_of(table, folds=fits, curves=curves))
    assert ("net stopped at its epoch limit (5) in 2 of 3 fits" in text) == told
    assert ("epoch limit" in text) == told


def test_the_spread_over_seeds_stands_beside_that_over_subjects():
    seeds = [results({"a": score + np.array([-0.1, 0, 0.1])}, seed=score) for score in (0.65, 0.5)]
    assert said(run_of(*seeds)).endswith(
        "With 2 seeds, a scores 0.500 to 0.650 AUC (SD 0.106 over seeds, 0.100 over subjects)."
    )


def test_a_model_that_no_seed_changes_gets_no_spread():
    seeds = [results(noisy(4, a=0), seed=seed) for seed in range(2)]
    assert said(run_of(*seeds)).endswith("The mean score is the same with every seed for a.")


def test_people_in_two_datasets_are_named():
    tables = [results(noisy(4, a=0, b=0), dataset=name, person=list("pqrs" * 2)) for name in "xy"]
    text = said(run_of(*tables))
    assert ", 4 subjects in 2 datasets)" in text
    assert "4 people are in more than one dataset" in text


def test_swept_folds_are_seeds_and_no_settings():
    tables = [
        results(
            noisy(8, seed, **{f"a:protocol.seed={seed}": 0.1, f"b:protocol.seed={seed},k=1": 0}),
            split=str(seed),
            **{"protocol.seed": seed},
        )
        for seed in range(3)
    ]
    text = said(run_of(*tables, swept=["protocol.seed"]))
    assert re.match(r"a beats b:k=1 by .*, 8 subjects\)\.\nWith 3 seeds, a scores", text)
    assert "differ in more" not in text
