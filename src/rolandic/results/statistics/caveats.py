"""Write the caveats that follow a verdict."""

from collections.abc import Iterator, Sequence

import pandas as pd

from rolandic.common.errors import listing
from rolandic.data.preprocessing.options import CUE_SECONDS
from rolandic.results.statistics.cohorts import Cohort, on_cohort, unmarked
from rolandic.results.statistics.controls import predictive_cues

_MOST_NAMED = 3

_Pair = tuple[str, str]


def caveats(cohorts: Sequence[Cohort], named: Sequence[str], pairs: Sequence[_Pair]) -> list[str]:
    """Return the caveats on a verdict that names the labels `named` and compares `pairs`."""
    rows = pd.concat([cohort.rows for cohort in cohorts])
    rows = rows[rows["variant"] == ""]
    return [
        *_shared_people(rows),
        *_epoch_limits(rows, named),
        *dict.fromkeys(text for pair in pairs for text in _one_sided_pool(rows, pair)),
        *dict.fromkeys(
            text for one in cohorts for pair in pairs for text in _unequal_conditions(one, pair)
        ),
        *_chosen_settings(rows, named),
        *_cue_warning(cohorts),
        *_simulated(cohorts),
    ]


def caveats_on_scores(cohorts: Sequence[Cohort]) -> list[str]:
    """Return the caveats that a table of all scores needs when it is read without the verdict."""
    rows = pd.concat([cohort.rows for cohort in cohorts])
    rows = rows[rows["variant"] == ""]
    labels = list(rows["label"].unique())
    return [*_epoch_limits(rows, labels), *_chosen_settings(rows, labels)]


def _shared_people(rows: pd.DataFrame) -> Iterator[str]:
    datasets = rows[rows["person"] != ""].groupby("person")["source"].nunique()
    if count := (datasets > 1).sum():
        who = "One person is" if count == 1 else f"{count} people are"
        yield f"{who} in more than one dataset. A test counts each person once."


def _epoch_limits(rows: pd.DataFrame, named: Sequence[str]) -> Iterator[str]:
    fits = rows.groupby("label", sort=False).agg(
        cut=("fits_at_limit", "sum"), of=("fits", "sum"), limit=("epoch_limit", "max")
    )
    fits = fits[fits["cut"] > 0]
    if fits.empty:
        return
    first, *others = dict.fromkeys([*(one for one in named if one in fits.index), *fits.index])
    cut, total, limit = fits.loc[first]
    text = (
        f"{unmarked(first)} stopped at its epoch limit ({limit:.0f}) in {cut:.0f} of {total:.0f} "
        "fits, and may score higher with more epochs."
    )
    if len(others) > 2:
        text += f" {len(others)} other models or settings reached theirs too."
    elif others:
        text += f" The same goes for {' and '.join(map(unmarked, others))}."
    yield text


def _one_sided_pool(rows: pd.DataFrame, pair: _Pair) -> Iterator[str]:
    sources = {label: rows.loc[rows["label"] == label, "learned_from"].max() for label in pair}
    without, helped = sorted(pair, key=sources.__getitem__)
    if sources[without] or not sources[helped]:
        return
    how = {
        "pool": "also learned from the other subjects' trials",
        "base": "started from a saved model (init)",
    }.get(sources[helped], "learned from the other subjects' trials or a saved model (init)")
    yield f"The comparison is uneven: {unmarked(helped)} {how}, and {unmarked(without)} did not."


def _unequal_conditions(cohort: Cohort, pair: _Pair) -> Iterator[str]:
    """Yield a sentence on whatever differs between the two sides besides their models."""
    sides = [cohort.rows[cohort.rows["label"] == label] for label in pair]
    if any(side.empty for side in sides):
        return
    if both := set.intersection(*(set(side["subject"]) for side in sides)):
        sides = [side[side["subject"].isin(both)] for side in sides]
    first, second = map(_conditions, sides)
    keys = [key for key, text in first.items() if second.get(key, text) != text]
    if "protocol" in keys:  # its options then differ as a matter of course
        keys = [key for key in keys if not key.startswith("protocol.")]
    if keys:
        texts = (", ".join(side[key] for key in keys) for side in (first, second))
        each = [f"{unmarked(label)} had {text}" for label, text in zip(pair, texts, strict=True)]
        yield f"The two sides differ in more than the model: {each[0]}, but {each[1]}."


def _conditions(rows: pd.DataFrame) -> dict[str, str]:
    """Describe each thing that is known about how these rows were scored."""

    def span(*columns: str) -> str:
        values = rows[list(columns)].to_numpy(float)
        return " to ".join(dict.fromkeys(f"{end:.4g}" for end in (values.min(), values.max())))

    found = {"protocol": f"protocol={listing(rows['protocol'].unique())}"}
    if rows["channels"].notna().all():
        found["channels"] = f"{span('channels')} channels"
    if rows["tmin"].notna().all():
        found["window"] = f"a window of {span('tmin', 'tmax')} s"
    if rows["samples"].notna().all():
        found["samples"] = f"{span('samples')} training trials"
    return found | {key: f"{key}={value}" for key, value in rows["setup"].iloc[0].items()}


def _chosen_settings(rows: pd.DataFrame, named: Sequence[str]) -> Iterator[str]:
    models = rows.drop_duplicates("label").set_index("label")["model"]
    settings = rows.groupby(["model", "source", "task", "metric"])["label"].nunique()
    counts = settings.groupby("model").max()
    tuned = [model for model in dict.fromkeys(models[list(named)]) if counts[model] > 1]
    if tuned:
        best = listing((f"{counts[model]} settings of {model}" for model in tuned), _MOST_NAMED)
        yield (
            f"The best of {best} was chosen on the scores that are reported here, so its score is "
            "optimistic. Confirm it on other subjects."
        )


def _cue_warning(cohorts: Sequence[Cohort]) -> Iterator[str]:
    found = []
    for cohort in filter(_includes_the_cue, cohorts):
        for label, subjects in predictive_cues(cohort).items():
            text = f"{label} scores {cohort.scores[label].mean():.3f}"
            if subjects:
                text = f"{label} in subject {listing(subjects, _MOST_NAMED)}"
            found.append(text + on_cohort(cohort, cohorts))
    if found:
        yield (
            f"Warning: the first {CUE_SECONDS} s after the cue alone predict the class "
            f"({listing(found, _MOST_NAMED)}). A window that includes this period may decode the "
            "response to the cue. The scores marked :late leave this period out."
        )


def _includes_the_cue(cohort: Cohort) -> bool:
    """Return whether a model's window may start at the cue. Older runs do not record it."""
    starts = cohort.rows.loc[cohort.rows["variant"] == "", "tmin"]
    return not (starts > CUE_SECONDS - 0.02).all()


def _simulated(cohorts: Sequence[Cohort]) -> Iterator[str]:
    simulated = [cohort.rows["simulated"].any() for cohort in cohorts]
    if any(simulated):
        yield f"{'The' if all(simulated) else 'Some of the'} data is simulated."
