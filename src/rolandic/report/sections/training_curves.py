"""Loss, accuracy and terms by epoch, with the reset between the two stages marked."""

import math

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
    parts.append(Table(table, "Epochs in a typical training of each network", name="epochs"))
    for index in typical.index[:_MOST_DRAWN]:
        parts.append(_chart(run.table("curves").merge(typical.loc[[index], FIT])))
    return Section("Training", parts, folded=True)


def _chart(curve: pd.DataFrame) -> Chart:
    """Draw the fit's own epochs. A term's panel also has those of the pretraining, up to 0."""
    curve = curve.assign(epoch=np.arange(1, len(curve) + 1) - (curve["stage"] == 0).sum())
    own, terms = curve[curve["stage"] > 0], curve.filter(regex="^term_").dropna(axis=1, how="all")
    quantities = [name for name in ("loss", "accuracy") if own[f"train_{name}"].notna().any()]
    n_panels = len(quantities) + len(terms.columns)
    n_rows, n_columns = math.ceil(n_panels / 2), min(2, n_panels)
    figure, all_axes = new_figure(n_rows, n_columns, (4.7 * n_columns, 2.5 * n_rows))
    for axes, quantity in zip(all_axes, quantities, strict=False):
        for index, (prefix, name) in enumerate((("train", "training"), ("validation",) * 2)):
            if (values := own[f"{prefix}_{quantity}"]).notna().any():
                axes.plot(own["epoch"], values, label=name, **line(index))
        axes.set(ylabel=quantity)
    for axes, term in zip(all_axes[len(quantities) :], terms, strict=False):
        axes.plot(curve["epoch"], terms[term], **line(0))
        axes.set(ylabel=str(term).replace("_", " ", 1))
    reset = int((own["stage"] == 1).sum())
    for axes in all_axes[:n_panels]:
        if reset < len(own):
            axes.axvline(reset + 0.5, color="black", linestyle=":", label="reset")
        axes.set(xlabel="epoch")
        axes.locator_params(axis="x", integer=True)
    for axes in all_axes[n_panels:]:
        axes.set_visible(False)
    legend(figure, all_axes[0])
    pretraining = " Epochs up to 0 belong to the pretraining." if len(own) < len(curve) else ""
    fit = curve.iloc[0]
    return Chart(
        figure,
        f"{fit['pipeline']} on {fit['dataset']}: the fit of median length (subject "
        f"{fit['subject']}, session {fit['session']}, fold {fit['fold']}). "
        f"All are in curves.csv.{pretraining}",
        name=f"curves {fit['pipeline']} {fit['dataset']}",
    )
