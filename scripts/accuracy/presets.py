"""The EEG studies' presets on a simulated subject, with the planted effect and without it."""

from collections.abc import Iterator

from accuracy import Table, Workspace, by_subject

# Each preset's further options leave out work that the table does not show.
PRESETS = {
    "within_limb": ("physiology=false",),
    "bimanual_pairs": ("physiology=false", "controls.eog=false", "task=left_right"),
    "bimanual_three_class": ("protocol.n_repeats=1",),
    "movement_plane": ("controls.eog=false", "protocol.n_repeats=1"),
}


def measure(workspace: Workspace) -> Iterator[Table]:
    rows = []
    for preset, more in PRESETS.items():
        options = [f"experiment={preset}", "dataset.n_subjects=1", *more]
        if workspace.small:
            options.append("dataset.n_trials=20")
        planted = workspace.benchmark(preset, *options)
        empty = by_subject(workspace.benchmark(f"{preset}-empty", *options, "dataset.effect=0"))
        for result in planted[planted["variant"].isna()].itertuples():
            row = {
                "Preset": f"`{preset}`",
                "Model": f"`{result.pipeline}`",
                "With the effect": f"{result.score:.2f}",
                "Chance limit": f"{result.chance_accuracy:.2f}",
                "Without the effect": f"{empty[result.pipeline].mean():.2f}",
            }
            if (optimistic := f"{result.pipeline}:optimistic") in empty:
                row["Without it, optimistic"] = f"{empty[optimistic].mean():.2f}"
            rows.append(row)
    yield Table("presets", rows)
