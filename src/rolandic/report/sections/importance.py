"""Report what each model relies on: its loss of score by channel, band and time."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from scipy import special

from rolandic.common.errors import listing
from rolandic.evaluation.protocols import Protocol
from rolandic.report import style
from rolandic.report.names import with_protocols_in_words
from rolandic.report.page import Chart, Paragraph, Part, Section, Table, without_constant
from rolandic.report.sections.rows import rows_like
from rolandic.results.run_folder import Run

_QUANTITY = "loss of r"
_MOST_CHARTS, _MOST_CHANNELS = 8, 8
# Folds share their training trials, so a score varies more than its count of trials suggests.
_ERRORS_ABOVE_CHANCE = 2.6
_ALPHA, _LEAST_LOSS = 0.05, 0.01  # a loss must pass both to count as clear
_LEAST_SCALE, _ERRORS_IN_A_SCALE = 0.1, 4
_INTRODUCTION = (
    "To measure importance, one channel, band or period of each test trial is replaced by that of "
    "another trial. The loss of score shows how much the model relies on that part. Neighbouring "
    "channels record the same sources, so the maps are broad and the losses do not add up. "
    "Activity at the reference electrode shows on every channel. A peak at the rim of the scalp, "
    "or above 30 Hz in EEG, suggests eye or muscle activity. importance.csv has the values for "
    "every subject and session."
)


def section(run: Run) -> Section | None:
    if (table := run.table("importance")).empty:
        return None
    groups = list(_groups(table.dropna(subset="importance")))
    skilled = [(name, rows) for name, rows in groups if _beats_chance(rows)]
    parts: list[Part] = [Paragraph(_INTRODUCTION)] if skilled else []
    if at_chance := [name for name, rows in groups if not _beats_chance(rows)]:
        text = (
            f"Nothing is drawn for {listing(at_chance)}. If a model is not clearly above chance on "
            "the trials that were used here, it has no score to lose, and its values in "
            "importance.csv may be only noise."
        )
        parts.append(Paragraph(text))
    parts += [_chart(name, rows, run.table("positions")) for name, rows in skilled[:_MOST_CHARTS]]
    if len(skilled) > _MOST_CHARTS:
        parts.append(Paragraph(f"The first {_MOST_CHARTS} of {len(skilled)} are drawn."))
    if skilled:
        means = pd.concat({name: _means(_by_subject(rows)) for name, rows in skilled})
        exact = without_constant(means.rename_axis(["model", "by", "name"]).reset_index(), "SD")
        shown = exact.round(3).replace(-0.0, 0.0)  # a smaller loss is noise, and needs no exponent
        caption = "Importance: the mean loss of r, its standard error, and its SD over subjects"
        parts.append(Table(shown, caption, folded=True, numbers=exact))
    return Section("What the models rely on", parts)


def _groups(table: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield each model's rows under a name. Subjects with implants are kept apart."""
    owners = table["subject"].where(table["implanted"].astype(bool), "")
    keys = ["dataset", "protocol", "pipeline", owners]
    for (dataset, protocol, model, owner), rows in table.groupby(keys, sort=False):
        name = f"{model} on {dataset}"
        if table["protocol"].nunique() > 1:
            name += f" under {with_protocols_in_words(protocol)}"
        yield (f"{name}, subject {owner}" if owner else name), rows


def _by_subject(rows: pd.DataFrame) -> pd.DataFrame:
    """Return each subject's means. More sessions reduce the variance, but more seeds do not."""
    rows = rows.assign(variance=rows["error"] ** 2, chance_variance=1 / rows["trials"])
    values, variances = ["importance", "r"], ["variance", "chance_variance"]
    keys = ["by", "name", "subject"]
    rows = rows.sort_values("start", kind="stable")
    sessions = rows.groupby([*keys, "session"], sort=False)[values + variances].mean()
    subjects = sessions.groupby(keys, sort=False)
    return subjects[values].mean().join(subjects[variances].mean().div(subjects.size(), axis=0))


def _beats_chance(rows: pd.DataFrame) -> bool:
    """Return whether the undisturbed r is above chance. The band rows have the most trials."""
    subjects = _by_subject(rows[rows["by"] == "band"]).groupby("subject").mean()
    error = np.sqrt(subjects["chance_variance"].mean() / len(subjects))
    return bool(subjects["r"].mean() > _ERRORS_ABOVE_CHANCE * error)


def _means(subjects: pd.DataFrame) -> pd.DataFrame:
    """Return each part's mean over the subjects, and whether it stands out from the noise."""
    parts = subjects.groupby(["by", "name"], sort=False)
    means = pd.DataFrame(
        {
            "importance": parts["importance"].mean(),
            "error": np.sqrt(parts["variance"].mean() / parts.size()),
            "SD": parts["importance"].std(),
        }
    )
    n_tests = means.groupby("by")["importance"].transform("size")
    least = np.maximum(special.ndtri(1 - _ALPHA / n_tests) * means["error"], _LEAST_LOSS)
    return means.assign(clear=means["importance"] > least)


def _chart(name: str, rows: pd.DataFrame, positions: pd.DataFrame) -> Chart:
    subjects = _by_subject(rows)
    means, n_subjects = _means(subjects), rows["subject"].nunique()
    channels = means.xs("channel")
    figure, (place, *panels) = style.new_figure(1, 4, (9.8, 2.5), width_ratios=[1.7, 1, 1, 1])
    # Without a floor, the scale would stretch the largest of the noise to full colour.
    floor = max(_LEAST_SCALE, _ERRORS_IN_A_SCALE * channels["error"].median())
    limit = max(floor, channels["importance"].abs().max())
    image, where = _draw_channels(place, channels, limit, rows, positions)
    if image is None:
        place.remove()
        grid = figure.add_gridspec(1, len(panels))
        for column, axes in enumerate(panels):
            axes.set_subplotspec(grid[column])
    else:
        figure.colorbar(image, ax=place, label=_QUANTITY, location="left", shrink=0.75, pad=0.02)

    strongest = channels.nlargest(_MOST_CHANNELS, "importance")
    shown = {"channel": strongest, "band": means.xs("band"), "time": means.xs("time")}
    for axes, (by, own) in zip(panels, shown.items(), strict=True):
        _draw_bars(axes, own, subjects["importance"].xs(by))
        axes.set_title("strongest channels" if by == "channel" else by, fontsize=9)
    bars = "A line on a bar is one standard error."
    if n_subjects > 1:
        bars = f"A bar is the mean of {n_subjects} subjects, and a dot is one of them."
    undisturbed = subjects["r"].xs("band").mean()
    caption = (
        f"Importance for {name}: the loss of r when a channel, a band or a period of the test "
        "trials is taken from other trials. Here r is the correlation between the model's outputs "
        f"and the truth, and is {undisturbed:.2f} on unchanged trials. The figure shows what this "
        f"model uses; other parts of the signal may be informative too. {where} {bars} A filled "
        f"bar is significantly above zero (p < {_ALPHA}, Bonferroni). Times count from "
        f"{_origin(rows)}."
    )
    return Chart(figure, caption, name=name.replace(" on ", " "))


def _origin(rows: pd.DataFrame) -> str:
    if not Protocol.named(rows["protocol"].iloc[0]).is_cued:
        return "the start of the window"
    is_past = rows.loc[rows["by"] == "time", "stop"].max() <= 0
    return "the cue, or from the moment being decoded" if is_past else "the cue"


def _draw_channels(
    axes: Axes, channels: pd.DataFrame, limit: float, rows: pd.DataFrame, positions: pd.DataFrame
) -> tuple[ScalarMappable | None, str]:
    """Draw the channels on the scalp or on their grid, and return the image and a sentence."""
    from rolandic.report.scalp import can_map, draw_scalp, position_notes

    names, values = list(channels.index), channels["importance"].to_numpy()
    if can_map(names) and not rows["implanted"].any():
        image = draw_scalp(axes, values, names, limit, channels["clear"].to_numpy(), smooth=False)
        notes = [note.text for note in position_notes(names)]
        return image, " ".join(
            ["White dots on the scalp mark the channels that stand out.", *notes]
        )
    own = rows_like(positions, rows.iloc[0], ["dataset", "subject"])
    if own.empty or not set(names) <= set(own["channel"]):
        return None, "There is no map, since the channels' positions are not known."
    xs, ys = own.drop_duplicates("channel").set_index("channel").loc[names, ["x", "y"]].T.to_numpy()
    edges = np.where(channels["clear"], "black", "lightgrey")
    discs = axes.scatter(xs, ys, min(120, 3000 / len(names)), values, cmap=style.DIVERGING)
    discs.set(clim=(-limit, limit), edgecolor=edges, clip_on=False)
    axes.set_aspect("equal")
    axes.set_axis_off()
    return discs, "On the electrode grid, black rings mark the contacts that stand out."


def _draw_bars(axes: Axes, means: pd.DataFrame, subjects: pd.Series) -> None:
    places, ink = np.arange(len(means)), style.colour(5)
    fills = np.where(means["clear"], ink, "white")
    axes.barh(places, means["importance"], 0.7, color=fills, edgecolor=ink)
    values = subjects.unstack().loc[means.index].to_numpy()
    if (n_subjects := values.shape[1]) == 1:
        axes.errorbar(values[:, 0], places, xerr=means["error"], fmt="none", ecolor="black", lw=1)
    else:
        heights = places[:, None] + np.linspace(-0.22, 0.22, n_subjects)
        size = 3.5 if n_subjects < 12 else 2
        axes.plot(values.ravel(), heights.ravel(), "o", color="black", alpha=0.6, ms=size, mew=0)
    axes.axvline(0, color=style.GREY, linewidth=0.8)
    axes.set_yticks(places, [style.wrapped(name, 16, 1) for name in means.index])
    axes.set_ylim(max(len(means), 3) - 0.4, -0.6)
    axes.set_xlim(right=max(axes.get_xlim()[1], _LEAST_SCALE))
    axes.set_xlabel(_QUANTITY, fontsize=9)
