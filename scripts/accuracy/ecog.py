"""The decoders of trajectories on one simulated ECoG session, and on its shuffled control."""

from collections.abc import Iterator

from accuracy import Table, Workspace, choose_models

WINDOWS = {0.5: ("pls", "two_stage_pls"), 1.5: ("scalogram_net",)}  # by their length in seconds


def measure(workspace: Workspace) -> Iterator[Table]:
    seconds = 60 if workspace.small else 300
    data = ["dataset=sim_ecog", "dataset.n_sessions=1", f"dataset.duration={seconds}"]
    rows = []
    for length, models in WINDOWS.items():
        options = [*data, choose_models(models), f"task.window=[{-length},0]"]
        real = workspace.benchmark(models[0], *options, "protocol.n_folds=5")
        control = ["task.shuffle=true", "protocol.n_folds=2"]
        shuffled = workspace.benchmark(f"{models[0]}-shuffled", *options, *control)
        chance = shuffled.set_index("pipeline")["r"]
        rows += [
            {
                "Model": f"`{result.pipeline}`",
                "Window": f"{length} s",
                "r": f"{result.r:.3f}",
                "R²": f"{result.r2:.2f}",
                "r with `task.shuffle=true`": f"{chance[result.pipeline]:z.3f}",
            }
            for result in real.itertuples()
        ]
    yield Table("ecog", rows)
