"""The tasks and models that a config chooses."""

from collections.abc import Mapping
from typing import Any

from rolandic.common.errors import UserError, listing, unknown
from rolandic.data.class_task import ClassTask
from rolandic.data.task import Task

_SHARED_TASK_OPTIONS = ("classes", "targets", "window", "shuffle")


def tasks_from(config: Mapping[str, Any]) -> list[Task]:
    """The chosen presets, unless `task.classes` or `task.targets` describes another task."""
    options = config["task"]
    presets = {k: v for k, v in options.items() if k not in _SHARED_TASK_OPTIONS}
    for name, value in presets.items():
        if not isinstance(value, Mapping):
            raise unknown("option", f"task.{name}", [f"task.{k}" for k in _SHARED_TASK_OPTIONS])
    given = {k: options[k] for k in _SHARED_TASK_OPTIONS if options.get(k) is not None}
    trajectories = {k: v for k, v in presets.items() if v.get("goal") == "coordinates"}
    if "classes" in given:
        classes = given["classes"]
        name = "-".join(map(str, classes)) if isinstance(classes, list | dict) else "classes"
        return [ClassTask.parse({"name": name, **given}, "task")]
    if "targets" in given and not trajectories:
        raise UserError("task.targets is set, but the task has classes.", "Add task=trajectory.")
    if not presets:
        raise UserError("no task is chosen.", "Add task=left_right, or 'task.classes=[a,b]'.")
    return [_task(name, {**own, **given}) for name, own in presets.items()]


def _task(name: str, options: dict[str, Any]) -> Task:
    if options.pop("goal", "classes") == "classes":
        return ClassTask.parse({"name": name, **options}, "task")
    from rolandic.data.trajectory_task import TrajectoryTask

    return TrajectoryTask.parse({"name": name, **options}, f"task.{name}")


def models_from(config: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Each chosen model's config, by name."""
    entries = config.get("model") or {}
    models = {k: dict(v) for k, v in entries.items() if isinstance(v, Mapping) and "family" in v}
    if not models:
        raise UserError(
            "no model is chosen, or its config has no `family` under the model's name.",
            "Add model=NAME; `rolandic list model` shows the names.",
        )
    for name, value in entries.items():
        if name in models:
            continue
        if isinstance(value, Mapping):
            raise UserError(
                f"model.{name} has options, but the chosen models are {listing(models)}.",
                f"Choose it with model={name}, or correct the name.",
            )
        raise UserError(
            f"unknown option 'model.{name}'.",
            f"A model's options sit under its name, as in model.{next(iter(models))}.{name}.",
        )
    return models
