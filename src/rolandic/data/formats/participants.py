"""Tables of facts about the subjects."""

from pathlib import Path

import pandas as pd

from rolandic.data.formats.options import DEFAULTS, ReadOptions


def read_participants(path: Path, options: ReadOptions = DEFAULTS) -> pd.DataFrame:
    return pd.read_csv(path, dtype={"subject": str})
