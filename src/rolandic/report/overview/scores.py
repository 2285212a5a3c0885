"""Report each model's scores, and the controls that check where those scores come from."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pandas as pd

from rolandic.common.errors import listing
from rolandic.evaluation.protocols import Protocol
from rolandic.evaluation.variants import Variant
from rolandic.report.estimates import comparison_tables, means_figure, shown_of
from rolandic.report.page import Chart, Heading, Paragraph, Part, Table, without_constant
from rolandic.report.style import GREY, PAGE_WIDTH, legend, name_ticks, new_figure, points
from rolandic.results.statistics.cohorts import Cohort, on_cohort
from rolandic.results.statistics.comparisons import compare, corrected
from rolandic.results.statistics.controls import SCREEN, above, eye_controls, plain_versions
from rolandic.results.statistics.differences import ALPHA, ROUNDING, holm

MOST_DRAWN = 4  # datasets with figures of their own
_MOST_SERIES, _MOST_COLUMNS, _MOST_LISTED = 7, 12, 120
_LUCK, _SEED_SD = "chance limit", "SD over seeds"
_METRICS = (
    *("accuracy", "balanced_accuracy", "roc_auc", "kappa", "sensitivity", "specificity", "f1"),
    *("r", "r2", "rmse"),
)


def score_parts(cohorts: Sequence[Cohort]) -> Iterator[Part]:
    if not cohorts:
        return
    summary = pd.concat(map(_summary, cohorts), ignore_index=True).dropna(axis=1, how="all")
    caption = "Mean scores, best first. Scores from several seeds are averaged first."
    if _SEED_SD in summary:
        caption += f" '{_SEED_SD}' shows how much the mean varies between seeds."
    if "chance" in summary:
        caption += " Chance is what guessing scores on average, in the same metric."
    if _LUCK in summary:
        caption += (
            f" For a single subject, guessing exceeds the '{_LUCK}' 5 % of the time. The column "
            "'how many above' counts the subjects who score above that limit."
        )
    yield Table(without_constant(summary, "dataset", "kind"), caption)
    if _SEED_SD in summary:
        seeds = without_constant(pd.concat(map(_by_seed, cohorts)), "dataset")
        yield Table(seeds, "Each seed's mean score", folded=True)
    metrics = without_constant(pd.concat(map(_all_metrics, cohorts)), "dataset")
    yield Table(
        metrics, "Every metric, the mean time of one fit, and the model's size", folded=True
    )
    for cohort in cohorts[:MOST_DRAWN]:
        if len(cohorts) > 1:
            yield Heading(cohort.name)
        yield _by_model(cohort)
        if len(cohort.scores) > 1:
            yield _by_unit(cohort)
        if len(cohort.entries) > _MOST_COLUMNS:
            each = _long_table(cohort)
        else:
            each = cohort.scores[cohort.entries.index].reset_index(allow_duplicates=True)
        yield Table(each, f"{cohort.metric_name} by {cohort.unit}", folded=True)
    if rest := cohorts[MOST_DRAWN:]:
        yield Heading("Other datasets")
        yield Paragraph(f"{len(rest)} more datasets or tasks are in the tables only.")
        tables = [_long_table(cohort).assign(dataset=cohort.name) for cohort in rest]
        yield Table(pd.concat(tables), "Their scores, one by one", folded=True, name="scores")


def _summary(cohort: Cohort) -> pd.DataFrame:
    scores = cohort.scores[cohort.entries.index]
    means = cohort.means(scores.columns)
    limits = cohort.by_unit("luck", "subject")
    above = (cohort.by_unit("score", "subject") > limits + ROUNDING).sum()
    kinds = cohort.entries["variant"].map(lambda name: Variant.named(name).title)
    columns = {
        "dataset": cohort.name,
        "model": scores.columns,
        "kind": kinds.mask(kinds == "", cohort.entries["kind"].replace("", "model")),
        f"{cohort.unit}s": scores.count(),
        "metric": cohort.metric_name,
        "mean": means["mean"],
        "SD": scores.std().round(12),  # equal scores spread by rounding error
        _SEED_SD: cohort.seed_spread,
        **means[["95 % low", "95 % high"]],
        "chance": cohort.by_unit("chance").mean(),
        _LUCK: limits.mean(),
        "how many above": above.where(limits.notna().any()),
    }
    return pd.DataFrame(columns, index=scores.columns)


def _by_seed(cohort: Cohort) -> pd.DataFrame:
    means = cohort.by_seed[cohort.entries.index].unstack().dropna()
    table = means.rename_axis(["model", "seed"]).reset_index(name="mean")
    table.insert(0, "dataset", cohort.name)
    return table


def _all_metrics(cohort: Cohort) -> pd.DataFrame:
    names = [name for name in (*_METRICS, "time", "parameters") if name in cohort.rows]
    means = cohort.rows.groupby(["label", cohort.unit])[names].mean().groupby("label").mean()
    table = means.loc[cohort.entries.index].dropna(axis=1, how="all").reset_index(names="model")
    table.insert(0, "dataset", cohort.name)
    return table.round({"parameters": 0}).rename(columns={"time": "fit seconds"})


def _chance_note(cohort: Cohort) -> str:
    return "" if np.isnan(cohort.chance) else " The dashed line is chance."


def _by_model(cohort: Cohort) -> Chart:
    scores = cohort.scores[cohort.entries.index]
    return Chart(
        means_figure(scores, cohort.metric_name, cohort.chance, cohort.bounds),
        f"Scores by model: a dot for each {cohort.unit}, and the mean with its 95 % interval."
        + _chance_note(cohort)
        + shown_of(scores.shape[1]),
    )


def _by_unit(cohort: Cohort) -> Chart:
    labels = list(cohort.entries.index[:_MOST_SERIES])
    # The field sorts its subjects by the CSP baseline.
    plain = cohort.entries["plain_pipeline"]
    baseline = next((label for label in labels if plain[label].startswith("csp_")), labels[0])
    scores = cohort.scores[labels].dropna(how="all").sort_values(baseline, kind="stable")
    figure, (axes,) = new_figure(size=(min(PAGE_WIDTH, 6 + 0.15 * len(scores)), 3.2))
    size = float(np.clip(45 / np.sqrt(len(scores)), 1.5, 7))
    # By name, so that a model keeps its colour from one figure to the next.
    labels.sort(key=lambda label: (label not in cohort.contenders, label))
    for index, label in enumerate(labels):
        # Side by side, so that equal scores do not hide each other.
        positions = np.arange(len(scores)) + 0.4 * ((index + 0.5) / len(labels) - 0.5)
        axes.plot(positions, scores[label], label=label, markersize=size, **points(index))
    if np.isfinite(cohort.chance):
        axes.axhline(cohort.chance, color=GREY, linestyle="--", linewidth=1)
    axes.set(xlabel=cohort.unit, ylabel=cohort.metric_name)
    axes.grid()
    name_ticks(axes, list(scores.index))
    legend(figure, axes)
    caption = f"Scores by {cohort.unit}, sorted by {baseline}.{_chance_note(cohort)}"
    return Chart(figure, caption + shown_of(len(cohort.entries), _MOST_SERIES))


def _long_table(cohort: Cohort) -> pd.DataFrame:
    scores = cohort.scores.rename_axis(columns="model").unstack().dropna()
    return scores.reset_index(name="score")


def eye_warnings(cohorts: Sequence[Cohort]) -> list[str]:
    flagged = [
        control.label + on_cohort(cohort, cohorts)
        for cohort in cohorts
        for control in eye_controls(cohort)
        if control.flagged
    ]
    text = (
        f"The EOG control beats chance ({listing(flagged, 4)}), so the eye channels predict the "
        "class. Unless a note says that eye activity was removed from the EEG, the EEG scores may "
        "come from eye movements too."
    )
    return [text] if flagged else []


def control_parts(cohorts: Sequence[Cohort]) -> Iterator[Part]:
    yield from _eyes(cohorts)
    yield from _variants(cohorts)
    yield from _permutations(cohorts)


def _eyes(cohorts: Sequence[Cohort]) -> Iterator[Part]:
    rows = [
        {
            "dataset": cohort.name,
            "control": control.label,
            "mean score": cohort.scores[control.label].mean(),
            "p, Holm": control.p,
            "beats chance": control.flagged,
            "subjects above chance on EOG": _subjects(control.subjects),
            "subjects above chance on EEG only": _subjects(control.clean.index),
            "their mean EEG accuracy": control.clean.mean(),
        }
        for cohort in cohorts
        for control in eye_controls(cohort)
    ]
    if not rows:
        return
    yield Heading("The eyes")
    if warnings := eye_warnings(cohorts):
        yield Paragraph(warnings[0], warning=True)
    else:
        suspects = any(row["subjects above chance on EOG"] != "none" for row in rows)
        text = "Over all subjects, no EOG control is shown to be above chance."
        if suspects:
            text += (
                " The EOG control is above chance in the subjects listed below, but not more often "
                "than expected by luck."
            )
        yield Paragraph(text, warning=suspects)
    yield Table(
        without_constant(pd.DataFrame(rows), "dataset"),
        "Each model on the EOG channels alone (or on frontal channels if there is no EOG). Two "
        "tests are made, of the mean score and of the number of subjects above chance, and the "
        "smaller p is shown. A subject is above chance if guessing would score as well less than "
        "5 % of the time",
        name="accuracy",
    )


def _variants(cohorts: Sequence[Cohort]) -> Iterator[Part]:
    families = [
        (
            {"dataset": cohort.name},
            corrected(compare(cohort, *pair) for pair in plain_versions(cohort).items()),
        )
        for cohort in cohorts
    ]
    if tables := comparison_tables(families, "By how much each variant is better than its model"):
        yield Heading("Variants against their models")
        yield from tables


def _permutations(cohorts: Sequence[Cohort]) -> Iterator[Part]:
    tested = [
        cohort.rows.dropna(subset="permutation_p").assign(dataset=cohort.name)
        for cohort in cohorts
        if "permutation_p" in cohort.rows
    ]
    if not any(map(len, tested)):
        return
    names = ["dataset", "label", "subject", "session", "seed", "score", "permutation_p"]
    rows = pd.concat(tested, ignore_index=True)[names]
    rows = rows.rename(columns={"label": "model", "permutation_p": "p"})
    rows["p, Holm"] = rows.groupby(["dataset", "model"])["p"].transform(holm)
    groups = rows.groupby(["dataset", "model"], sort=False)
    summary = {
        "tests": groups.size(),
        "smallest p": groups["p"].min(),
        "median p": groups["p"].median(),
        f"p at most {ALPHA}": groups["p"].agg(lambda p: (p <= ALPHA).sum()),
        "expected by luck": groups.size() * ALPHA,
        "still after Holm": groups["p, Holm"].agg(lambda p: (p <= ALPHA).sum()),
    }
    yield Heading("Permuted labels")
    yield Table(
        without_constant(pd.DataFrame(summary).reset_index(), "dataset"),
        "How often the whole procedure scores as well on permuted labels. There is one test for "
        "each subject, session and seed. With N permutations, the smallest possible p is "
        "1 / (N + 1)",
        name="summary",
    )
    each = without_constant(rows, "dataset", "session", "seed")
    yield Table(each, "Each permutation test", folded=True)


def online_screen(cohorts: Sequence[Cohort]) -> Iterator[Part]:
    rows = []
    for cohort in cohorts:
        if not all(Protocol.named(name).is_cued for name in cohort.rows["protocol"].unique()):
            continue  # most of its windows are idle, so doing nothing would pass
        passed, scored = above(cohort, SCREEN), cohort.by_unit("accuracy", "subject").count()
        rows += [
            {
                "dataset": cohort.name,
                "model": label,
                "pass": passed[label].sum(),
                "of": scored[label],
                "subjects": _subjects(passed.index[passed[label]]),
            }
            for label in cohort.contenders
            if scored[label]
        ]
    if rows:
        yield Table(
            without_constant(pd.DataFrame(rows), "dataset"),
            f"Subjects who pass the {100 * SCREEN:.0f} % screen for online use, which means that "
            "their accuracy is above this level. The level is meant for two classes",
            name="subjects",
        )


def _subjects(names: Iterable[str]) -> str:
    return listing(names, _MOST_LISTED) or "none"
