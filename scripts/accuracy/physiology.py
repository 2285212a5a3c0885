"""What `rolandic analyze` finds in PhysioNet's imagined left and right hand."""

from collections.abc import Iterator

import pandas as pd

from accuracy import Table, Workspace

CHANNELS = ("C3", "CP3", "C4", "CP4", "O1", "O2")


def measure(workspace: Workspace) -> Iterator[Table]:
    options = [*workspace.physionet(), "preprocess.ica.enabled=false", "analysis.executed=false"]
    out = workspace.run("analyze", "physionet", *options)
    bands, differences = (
        pd.read_csv(out / f"{name}.csv").query("level == 'group' and band == 'mu'")
        for name in ("bands", "differences")
    )
    change = bands.pivot_table("ersp_db", index="channel", columns="label")
    tests = differences.query("label == 'left_hand'").set_index("channel")
    rows = [
        {
            "Channel": channel,
            "Left hand": f"{change.at[channel, 'left_hand']:+z.1f} dB",
            "Right hand": f"{change.at[channel, 'right_hand']:+z.1f} dB",
            "Left minus right": f"{tests.at[channel, 'difference_db']:+z.2f} dB",
            "p": f"{tests.at[channel, 'p']:.3f}",
            "Corrected p": f"{tests.at[channel, 'p_fdr']:.2f}",
        }
        for channel in CHANNELS
    ]
    yield Table("physiology", rows)
