"""`rolandic analyze`: the physiology of a dataset, as one page and as tables."""

import json
import logging
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, cast

import yaml
from threadpoolctl import threadpool_limits

from rolandic import __version__
from rolandic.analysis.physiology.options import AnalysisOptions
from rolandic.analysis.physiology.study import Study
from rolandic.common.code_digest import TRIALS, our_code, users_code
from rolandic.common.csv_files import write_csv
from rolandic.common.errors import UserError, listing
from rolandic.common.storage import digest, file_digest, require_free_names, write_text
from rolandic.config.composer import Config
from rolandic.config.options import SECTIONS, BenchmarkOptions, tasks_from
from rolandic.data.datasets import open_datasets
from rolandic.data.preprocessing.options import Preprocess
from rolandic.data.tasks.class_task import ClassTask
from rolandic.evaluation.protocols import Protocol

FORMAT_VERSION = 1
_ENVIRONMENT = "environment.json"
# Checked before the work starts. The other tables are checked once their names are known.
_FILES = (_ENVIRONMENT, "config.yaml", "report.html", "trials.csv", "notes.csv", "failures.csv")

log = logging.getLogger(__name__)


def analyze(config: Config) -> Path:
    """Write the page and the tables into `config["out"]`, and return the page's path.

    A benchmark's config also works. A subject who cannot be read is listed in failures.csv.
    """
    study, recorded = plan_study(config)
    read = config.origins.within(*recorded, "out", "experiment")
    for key in sorted(config.origins.typed.keys() - read):
        log.warning("%s has no effect: an analysis does not read it.", key)
    out = Path(str(config["out"] or _default_folder(study.source.name, recorded))).expanduser()
    require_free_names(out, _FILES, _own_files(out))
    inputs = digest(
        [
            our_code(*TRIALS, "analysis", "report"),
            users_code(type(study.source).__module__),
            str(recorded),
            str(study.fingerprints),
        ]
    )
    finding = _finished(out, inputs) or _write(study, out, recorded, inputs)
    log.info(f"{finding} The data is simulated." if study.source.simulated else finding)
    return out / "report.html"


def plan_study(config: Mapping[str, Any]) -> tuple[Study, dict[str, Any]]:
    """Return the study, and every option that it uses."""
    run = BenchmarkOptions.parse({k: v for k, v in config.items() if k not in SECTIONS}, "")
    source = open_datasets(config["dataset"])
    if len(source.datasets) > 1:
        raise UserError(
            f"analyze describes one dataset, but {listing(source.datasets)} are chosen.",
            "Run `rolandic analyze` for each of them.",
        )
    study = Study(
        source.changed(labels=None),
        cast(ClassTask, source.labelled(_all_classes(config))),
        Preprocess.parse(config["preprocess"], "preprocess"),
        AnalysisOptions.parse(_analysis_options(config), "analysis"),
        run.seed,
        tuple(risk for risk in run.accept if risk in ("conditions", "implants")),
    )
    recorded = {
        "dataset": source.as_json(),
        "task": config["task"],
        "preprocess": study.preprocess.as_json(),
        "analysis": study.options.as_json(),
        "seed": study.seed,
        "accept": list(study.accept),
    }
    return study, recorded


def _default_folder(dataset: str, recorded: Mapping[str, Any]) -> Path:
    """Return DATASET-physiology, with a digest of the options if another analysis is there."""
    usual = Path("runs", re.sub(r"\W+", "_", dataset) + "-physiology")
    config = usual / "config.yaml"
    if not config.is_file() or config.read_bytes() == _config_text(recorded).encode():
        return usual
    return usual.with_name(f"{usual.name}-{digest(str(recorded))[:6]}")


def _config_text(recorded: Mapping[str, Any]) -> str:
    return str(yaml.safe_dump(recorded, sort_keys=False, allow_unicode=True))


def _own_files(out: Path) -> list[str]:
    """Return the files that an earlier analysis wrote, or was about to write."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        return [_ENVIRONMENT, *json.loads((out / _ENVIRONMENT).read_text("utf-8"))["files"]]
    return []


def _analysis_options(config: Mapping[str, Any]) -> Mapping[str, Any]:
    if not isinstance(options := config.get("analysis") or {}, Mapping):
        raise UserError("analysis is a group of options.", "Set one, as in analysis.channel=C4.")
    return options


def _all_classes(config: Mapping[str, Any]) -> ClassTask:
    """Return one task with the classes of all the chosen ones."""
    cued = tasks_from(config, Protocol())  # also for a self-paced benchmark
    tasks = [task for task in cued if isinstance(task, ClassTask)]
    if not tasks:
        raise UserError(
            "analyze compares cued classes, and this task is a trajectory.",
            "Choose a task with classes, or name events with 'task.classes=[a,b]'.",
        )
    classes = {name: labels for task in tasks for name, labels in task.classes.items()}
    return ClassTask.parse({**tasks[0].as_json(), "classes": classes}, "task")


def _finished(out: Path, inputs: str) -> str | None:
    """Return the finding in `out`, if the same analysis finished there without failures."""
    with suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
        before = json.loads((out / _ENVIRONMENT).read_text("utf-8"))
        files = before["files"].items()
        intact = all(file_digest(out / Path(name).name) == known for name, known in files)
        if intact and before["inputs"] == inputs and not before["n_failures"]:
            return str(before["finding"])
    return None


def _write(study: Study, out: Path, recorded: Mapping[str, Any], inputs: str) -> str:
    from rolandic.report.physiology.page import finding, write_physiology

    out.mkdir(parents=True, exist_ok=True)
    with threadpool_limits(1):  # the same sums on any number of cores
        tables, source = study.tables(), study.source
    names = ["report.html", "config.yaml", *(f"{name}.csv" for name in tables)]
    require_free_names(out, names, _own_files(out))
    # Claimed first, so that the same command can finish after an interruption.
    claim = {"format_version": FORMAT_VERSION, "files": dict.fromkeys(names, "")}
    write_text(out / _ENVIRONMENT, json.dumps(claim))
    for name, table in tables.items():
        write_csv(out / f"{name}.csv", table.round(3) if name == "ersp" else table)
    write_text(out / "config.yaml", _config_text(recorded))
    write_physiology(out / "report.html", tables, study.options, source.name, source.simulated)
    found = finding(tables)
    environment = {
        "format_version": FORMAT_VERSION,
        "rolandic": __version__,
        "simulated": source.simulated,
        "finding": found,
        "n_failures": len(tables["failures"]),
        "inputs": inputs,
        "files": {name: file_digest(out / name) for name in names},
    }
    write_text(out / _ENVIRONMENT, json.dumps(environment, indent=2))
    return found
