"""Loss and accuracy by epoch, with the reset between the two stages marked."""

import numpy as np
import pandas as pd

from rolandic.evaluation.run import Run
from rolandic.report.parts import Chart, Paragraph, Part, Section, Table
from rolandic.report.style import legend, line, new_figure
from rolandic.report.tables import without_constant

ORDER = 30
_MOST_DRAWN = 4
_FIT = ["dataset", "pipeline", "subject", "session", "seed", "fold"]


def section(run: Run) -> Section | None:
    curves = run.table("curves")
    if curves.empty:
        return None
    fits = curves.groupby(_FIT, sort=False, dropna=False)
    epochs = pd.DataFrame({"all": fits.size(), "stage 1": fits["stage"].agg(_in_first_stage)})
    epochs["stage 2"] = epochs["all"] - epochs["stage 1"]
    networks = epochs.groupby(["dataset", "pipeline"], sort=False)
    parts: list[Part] = [
        Paragraph(
            "Stage 1 trains until the validation score stops improving. The reset restores the "
            "best epoch's weights and adds the validation trials to the training set, so in "
            "stage 2 the validation curves no longer show unseen trials."
        )
    ]
    for _, lengths in list(networks)[:_MOST_DRAWN]:
        typical = lengths["all"].sort_values(kind="stable").index[len(lengths) // 2]
        parts.append(_chart(fits.get_group(typical)))
    table = networks.median().assign(longest=networks["all"].max(), fits=networks.size())
    table = table.reset_index().rename(columns={"pipeline": "model"})
    parts.append(
        Table(without_constant(table, "dataset"), "Epochs of the median fit, and the longest")
    )
    return Section("Training", parts)


def _in_first_stage(stages: pd.Series) -> int:
    return int(np.count_nonzero(stages.to_numpy() == 1))


def _chart(curve: pd.DataFrame) -> Chart:
    quantities = [name for name in ("loss", "accuracy") if curve[f"train_{name}"].notna().any()]
    figure, all_axes = new_figure(1, len(quantities), (4.7 * len(quantities), 2.5))
    epochs, reset = np.arange(len(curve)) + 1, _in_first_stage(curve["stage"])
    for axes, quantity in zip(all_axes, quantities, strict=True):
        for index, (prefix, name) in enumerate((("train", "training"), ("validation",) * 2)):
            axes.plot(epochs, curve[f"{prefix}_{quantity}"], label=name, **line(index))
        if reset < len(curve):
            axes.axvline(reset + 0.5, color="black", linestyle=":", label="reset")
        axes.set(xlabel="epoch", ylabel=quantity)
        axes.locator_params(axis="x", integer=True)
    legend(figure, all_axes[0])
    fit = curve.iloc[0]
    return Chart(
        figure,
        f"{fit['pipeline']} on {fit['dataset']}: the fit of median length (subject "
        f"{fit['subject']}, session {fit['session']}, fold {fit['fold']}). "
        "All are in curves.csv.",
    )
