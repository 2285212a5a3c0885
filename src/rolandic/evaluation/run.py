"""A finished run, as reports read it."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from rolandic.common.csv_files import read_csv
from rolandic.common.errors import UserError
from rolandic.common.text import unescape_interpolations

FORMAT_VERSION = 1
# Every table that a unit writes starts with these columns.
IDENTITY = ("dataset", "task", "subject", "pipeline", "protocol", "seed")


@dataclass(frozen=True)
class Run:
    """The tables of a run folder by name: `results` for results.csv, and so on."""

    name: str
    tables: Mapping[str, pd.DataFrame]
    config: Mapping[str, Any]
    environment: Mapping[str, Any]  # with `swept`, the options that are columns of the results

    def table(self, name: str) -> pd.DataFrame:
        """The table, or an empty one where the run has none."""
        return self.tables.get(name, pd.DataFrame())

    @property
    def results(self) -> pd.DataFrame:
        return self.table("results")


def open_run(folder: Path) -> Run:
    remedy = "Give the `out` folder of a finished `rolandic benchmark`."
    if not (folder / "results.csv").is_file():
        raise UserError(f"{folder} holds no results.csv.", remedy)
    try:
        environment = json.loads((folder / "environment.json").read_text("utf-8"))
        version = int(environment["format_version"])
        if version > FORMAT_VERSION:
            raise UserError(
                f"{folder} has run format {version}; this rolandic reads up to {FORMAT_VERSION}.",
                "Upgrade rolandic.",
            )
        config = yaml.safe_load((folder / "config.yaml").read_text("utf-8"))
        tables = {
            name: read_csv(folder / f"{Path(name).name}.csv") for name in environment["tables"]
        }
    except (OSError, ValueError, KeyError, TypeError, yaml.YAMLError) as error:
        raise UserError(
            f"{folder} is not a whole run folder: {error}",
            "Run its benchmark again; finished units are reused.",
        ) from None
    return Run(folder.resolve().name, tables, unescape_interpolations(config), environment)
