"""Loss and accuracy by epoch, with the reset between the two stages marked."""

import numpy as np
import pandas as pd

from rolandic.report.page import Chart, Paragraph, Part, Section, Table, without_constant
from rolandic.report.style import legend, line, new_figure
from rolandic.results.epochs import FIT, fit_lengths
from rolandic.results.run_folder import Run

_MOST_DRAWN = 4
_STAGES = (
    "Stage 1 trains until the validation score stops improving, or to the epoch limit. The reset "
    "restores the best epoch's weights and adds the validation trials to the training set, so in "
    "stage 2 the validation curves no longer show unseen trials."
)


def section(run: Run) -> Section | None:
    fits = fit_lengths(run)
    if fits.empty:
        return None
    fits["epochs"] = fits["stage 1"] + fits["stage 2"]
    networks = fits.groupby(["dataset", "pipeline"], sort=False)
    # One real fit for each: the stages' own medians would not add up.
    typical = fits.loc[
        [own.sort_values("epochs", kind="stable").index[len(own) // 2] for _, own in networks]
    ]
    table = typical[["dataset", "pipeline", "stage 1", "stage 2", "epochs"]].assign(
        **{
            "longest fit": networks["epochs"].max().to_numpy(),
            "fits": networks.size().to_numpy(),
            "epoch limit": typical["limit"],
            "fits at the limit": networks["at limit"].sum().to_numpy(),
        }
    )
    if table["epoch limit"].isna().all():
        table = table.drop(columns=["epoch limit", "fits at the limit"])
    parts: list[Part] = [Paragraph(_STAGES)] if fits["stage 2"].any() else []
    table = without_constant(table.rename(columns={"pipeline": "model"}), "dataset")
    parts.append(Table(table, "Epochs of each network's fit of median length"))
    for index in typical.index[:_MOST_DRAWN]:
        parts.append(_chart(run.table("curves").merge(typical.loc[[index], FIT])))
    return Section("Training", parts, folded=True)


def _chart(curve: pd.DataFrame) -> Chart:
    quantities = [name for name in ("loss", "accuracy") if curve[f"train_{name}"].notna().any()]
    figure, all_axes = new_figure(1, len(quantities), (4.7 * len(quantities), 2.5))
    epochs, reset = np.arange(len(curve)) + 1, int((curve["stage"] == 1).sum())
    for axes, quantity in zip(all_axes, quantities, strict=True):
        for index, (prefix, name) in enumerate((("train", "training"), ("validation",) * 2)):
            if (values := curve[f"{prefix}_{quantity}"]).notna().any():
                axes.plot(epochs, values, label=name, **line(index))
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
