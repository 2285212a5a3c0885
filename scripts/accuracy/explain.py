"""What `explain=true` finds in simulated data with a known effect, and in real recordings."""

from collections.abc import Iterator

import pandas as pd

from accuracy import Table, Workspace, choose_models

MODELS = ("csp_lda", "fbcnet")
EFFECT_ENDS = 2  # seconds after the cue
PLANTED = ("dataset.n_trials=100", f"dataset.effect_period=[0.5,{EFFECT_ENDS}]")
RHYTHMS = ["8-13 Hz", "13-30 Hz"]


def measure(workspace: Workspace) -> Iterator[Table]:
    options = [*PLANTED, choose_models(MODELS)]
    if workspace.small:
        options.append("dataset.n_subjects=1")
    planted = importances(workspace, "planted", *options)
    shuffled = importances(workspace, "shuffled", *options, "task.shuffle=true")
    rows = []
    for model in MODELS:
        periods = planted.loc[model, "time"]
        is_late = periods["start"] >= EFFECT_ENDS
        early = periods.loc[~is_late, "importance"]
        rows.append(
            {
                "Model": f"`{model}`",
                **channels_and_bands(planted.loc[model]),
                f"Periods before {EFFECT_ENDS} s": f"{early.min():z.2f} to {early.max():z.2f}",
                "Later periods": f"up to {periods.loc[is_late, 'importance'].max():z.2f}",
                "Largest with shuffled labels": f"{shuffled.loc[model, 'importance'].max():.2f}",
            }
        )
    yield Table("explain-simulated", rows)

    rows = []
    for name, data in {"PhysioNet": workspace.physionet(10), "Grasp": workspace.grasp()}.items():
        found = importances(workspace, name.lower(), *data, "model=csp_lda")
        rows.append({"Data": name, **channels_and_bands(found.loc["csp_lda"])})
    yield Table("explain-real", rows)


def importances(workspace: Workspace, name: str, *options: str) -> pd.DataFrame:
    """Return the means over the subjects, by pipeline, kind of part and part."""
    table = pd.read_csv(
        workspace.run("benchmark", name, *options, "explain=true") / "importance.csv"
    )
    return table.groupby(["pipeline", "by", "name"])[["importance", "start"]].mean()


def channels_and_bands(parts: pd.DataFrame) -> dict[str, str]:
    channels, bands = (parts.loc[kind, "importance"] for kind in ("channel", "band"))
    strongest = (f"{name} {loss:.2f}" for name, loss in channels.nlargest(3).items())
    return {
        "Strongest channels": ", ".join(strongest),
        **{band: f"{bands[band]:z.2f}" for band in RHYTHMS},
        "Other bands": f"up to {bands.drop(RHYTHMS).max():z.2f}",
    }
