"""The cases of the accuracy benchmark. Each module has `measure(workspace) -> Iterator[Table]`."""

from collections.abc import Mapping, Sequence
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import pandas as pd
from scipy import stats
from speed import physionet, real_data

from rolandic.cli import main as cli
from rolandic.cli.config_arguments import compose_command
from rolandic.config.options import Benchmark

AFTER_THE_CUE = "task.window=[0.6,4]"  # which leaves out the response to the cue itself
THREE_CHANNELS = "preprocess.channels=[C3,Cz,C4]"
SEED = "seed=42"
_FEW_SUBJECTS = 3


class Table(NamedTuple):
    name: str  # as in a page's `<!-- measured: NAME -->`
    rows: Sequence[Mapping[str, object]]  # from the columns' headings to the cells

    def frame(self) -> pd.DataFrame:
        return pd.DataFrame(self.rows).fillna("")


@dataclass(frozen=True)
class Workspace:
    """Where a case keeps its benchmark runs, and how much data it uses."""

    folder: Path
    small: bool = False

    def subjects(self, count: int) -> int:
        return min(count, _FEW_SUBJECTS) if self.small else count

    def physionet(self, count: int = 30) -> list[str]:
        """Return the options for left against right hand, on all 64 channels."""
        return physionet(self.subjects(count))

    def sensorimotor(self) -> list[str]:
        """Return the same on the 21 channels over the motor cortex, after the cue's response."""
        return [*self.physionet(), "preprocess.channels=sensorimotor", AFTER_THE_CUE]

    def grasp_recordings(self) -> list[str]:
        few = ["dataset.subjects=['02','03','04']"] if self.small else []
        return ["dataset=bids", f"dataset.root={real_data() / 'grasp'}", *few]

    def grasp(self) -> list[str]:
        """Return the options for imagined grasping against rest."""
        classes = "task.classes={grasp:OVTK_GDF_Right,rest:OVTK_GDF_Tongue}"
        return [*self.grasp_recordings(), "dataset.runs=[1,2,3,4]", classes, AFTER_THE_CUE]

    def real_datasets(self) -> dict[str, list[str]]:
        return {"Grasp": self.grasp(), "PhysioNet": self.sensorimotor()}

    def run(self, command: str, name: str, *options: str) -> Path:
        """Run a `rolandic` command in this process, and return its output folder."""
        out, log = self.folder / name, self.folder / f"{name}.log"
        log.parent.mkdir(parents=True, exist_ok=True)
        with log.open("w", encoding="utf-8") as file, redirect_stdout(file), redirect_stderr(file):
            status = cli.main([command, *options, f"out={out}"])
        if status:
            raise SystemExit(f"error: `rolandic {command}` did not finish; see {log}.")
        return out

    def benchmark(self, name: str, *options: str) -> pd.DataFrame:
        """Run `rolandic benchmark`, and return its results.csv."""
        return pd.read_csv(self.run("benchmark", name, *options) / "results.csv")


def parsed(*options: str) -> Benchmark:
    """Return the benchmark that these options describe, for a case that fits models itself."""
    return Benchmark.parse(compose_command("benchmark", list(options)))


def choose_models(names: Sequence[str]) -> str:
    return f"model=[{','.join(names)}]"


def by_subject(results: pd.DataFrame, column: str = "score") -> pd.DataFrame:
    """Return a column of results.csv with a row for each subject and a column for each pipeline."""
    return results.pivot_table(column, index="subject", columns="pipeline")


def mean_and_sd(scores: pd.Series) -> str:
    return f"{scores.mean():.3f} ± {scores.std():.3f}"


def paired_change(scores: pd.Series, reference: pd.Series) -> str:
    """Format the mean difference over the subjects, with Student's 95 % interval."""
    changes = scores - reference
    mean, margin = changes.mean(), stats.sem(changes) * stats.t.ppf(0.975, len(changes) - 1)
    return f"{mean:+z.3f} ({mean - margin:z.3f} to {mean + margin:z.3f})"


def percent(share: float, decimals: int = 0) -> str:
    return f"{100 * share:.{decimals}f} %"
