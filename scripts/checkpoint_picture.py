"""Draw docs/images/checkpoint.png from the scores that scripts/build_checkpoints.py has saved."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from measured import DOCS

SCORES = Path(__file__).with_name("checkpoints")
TASKS = {"left_right": "imagined left against right hand", "grasp_rest": "grasp against rest"}
CHANCE = 0.5
_BLUE, _ORANGE, _GREY = "#0072b2", "#d55e00", "#666666"


def save_scores(name: str, scores: pd.DataFrame) -> None:
    """Keep each held-out person's AUC, since the picture also shows the other checkpoint."""
    scores[["subject", "auc"]].to_csv(SCORES / f"{name}.csv", index=False, float_format="%.4f")


def draw_picture() -> None:
    files = {name: SCORES / f"{name}.csv" for name in TASKS}
    scores = {name: pd.read_csv(file)["auc"] for name, file in files.items() if file.exists()}
    figure = Figure(
        figsize=(10, 3.6), dpi=140, layout=ConstrainedLayoutEngine(w_pad=0.12, h_pad=0.08)
    )
    widths = [len(auc) + 7 for auc in scores.values()]
    (panels,) = figure.subplots(1, len(scores), sharey=True, squeeze=False, width_ratios=widths)
    for axes, (name, auc) in zip(panels, scores.items(), strict=True):
        draw_people(axes, np.sort(auc))
        axes.set_title(f"{name}: {TASKS[name]}", loc="left", fontsize=11)
    lowest = min(CHANCE, *(auc.min() for auc in scores.values()))
    panels[0].set(ylabel="ROC AUC", ylim=(lowest - 0.04, 1.02))
    title = "The pretrained checkpoints on held-out people, with no labelled trials"
    figure.suptitle(title, fontsize=13, fontweight="bold")
    figure.savefig(DOCS / "images" / "checkpoint.png", metadata={"Software": None})


def draw_people(axes: Axes, auc: np.ndarray) -> None:
    places, mean = np.arange(len(auc)), auc.mean()
    axes.vlines(places, CHANCE, auc, color=_BLUE, alpha=0.3, linewidth=2)
    axes.scatter(places, auc, color=_BLUE, s=40, zorder=3, clip_on=False)
    lines = ((CHANCE, "chance", _GREY, "--"), (mean, f"mean {mean:.2f}", _ORANGE, "-"))
    for level, label, colour, style in lines:
        axes.axhline(level, color=colour, linestyle=style, linewidth=1.2)
        axes.text(len(auc) + 4.5, level + 0.008, label, color=colour, ha="right", va="bottom")
    axes.set(xlim=(-1, len(auc) + 4.5), xticks=[])
    axes.set_xlabel(f"{len(auc)} people, sorted by score")
    axes.spines[["top", "right", "bottom"]].set_visible(False)


if __name__ == "__main__":
    draw_picture()
