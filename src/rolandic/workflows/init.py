"""`init=BASE`, for `train` and `benchmark`: a saved model as the start of new fits."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from rolandic.common.errors import UserError, listing
from rolandic.config.members import each_model, leaves
from rolandic.config.options import Benchmark, Experiment
from rolandic.config.presets import default_choices
from rolandic.data.loader import TrialLoader
from rolandic.models.families import is_network
from rolandic.models.means import RECIPE_KEYS
from rolandic.runtime.manifest import Manifest
from rolandic.runtime.model_folder import read_folder, read_weights
from rolandic.training.recipe.options import layered
from rolandic.transfer.carry_over import MAKE_A_BASE, known_channels, restored
from rolandic.transfer.saved_base import SavedBase
from rolandic.workflows.provenance import Start

log = logging.getLogger(__name__)

Config = dict[str, Any]
# These shape the weights, so they stay as the base has them.
_SHAPING = ("crop", "n_models")
_FRONT_END = ("align", "resample", "base_layout", "mirror_average", "pretrain")


@dataclass(frozen=True)
class Init:
    manifest: Manifest
    base: SavedBase
    replaces: str | None  # the chosen model that stands for the base's, if one does
    notes: tuple[str, ...]

    @classmethod
    def read(cls, experiment: Experiment) -> Self:
        folder = Path(str(experiment.options.init)).expanduser()
        if folder.is_file():
            raise UserError(f"init is {folder}, which is a file.", MAKE_A_BASE)
        read_folder(folder)  # rebuilds it as data alone, or refuses it
        manifest, weights = read_weights(folder)
        name, config, notes = _model(manifest, experiment)
        labels = manifest.training.task.get("classes")
        base = SavedBase(
            name=manifest.model.name,
            config=config,
            layout=manifest.layout,
            weights=weights,
            digest=manifest.digest,
            labels=labels if isinstance(labels, dict) else {},  # type: ignore[arg-type]
            new_labels={},
            history=Start.of(config, manifest).history.as_json(),
        )
        if not known_channels(restored(base)):
            raise UserError(
                f"init is {folder}, which holds no base: it is {manifest.model.name}, trained on "
                f"subject(s) {listing(manifest.training.subjects)}.",
                MAKE_A_BASE,
            )
        notes += ["The base was trained on simulated data."] * manifest.training.simulated
        return cls(manifest, base, name, tuple(notes))

    def suited(self, loader: TrialLoader) -> tuple[TrialLoader, SavedBase]:
        """The loader with the base's window unless it has its own, and the base for its task."""
        task, layout = loader.task, self.base.layout
        if layout.goal == "classes" and getattr(task, "window", ()) is None:
            loader = replace(loader, task=task.changed(window=(layout.tmin, layout.tmax)))
        return loader, replace(self.base, new_labels=getattr(task, "classes", {}))


def from_a_base(benchmark: Benchmark, loader: TrialLoader) -> tuple[Benchmark, TrialLoader, Init]:
    """The benchmark of the base's model, beside any others that the user chose to compare."""
    init = Init.read(benchmark)
    loader, base = init.suited(loader)
    for note in init.notes:
        log.info("note: %s", note)
    others = {name: one for name, one in benchmark.models.items() if name != init.replaces}
    if list(benchmark.models) == default_choices("benchmark", "model"):
        others = {}
    models = {base.name: dict(base.config)} | others
    return replace(benchmark, models=models), loader, replace(init, base=base)


def _model(manifest: Manifest, experiment: Experiment) -> tuple[str | None, Config, list[str]]:
    """The chosen model that stands for the base's, and the config to go on with."""
    spec, models = manifest.model, experiment.models
    saved: Config = dict(spec.config)
    alike = [name for name, one in models.items() if _family(one) == _family(saved)]
    name = spec.name if spec.name in models else None
    if manifest.graph is not None:
        # A saved model never names code, so the user's config takes the place of its own.
        name = name or next(iter(alike), None)
        if name is None or not _names_code(models[name]):
            raise UserError(
                f"the base is {spec.name}, a network of your own, whose code no saved model holds.",
                "Name it again as when it was trained, as in model=my_net.yaml.",
            )
        return name, _with_front_ends(models[name], saved), []
    run = experiment.config.get("recipe") or {}
    chosen = {one.get("name"): one for one in leaves(models[name])} if name else {}
    config = each_model(saved, lambda one: _tuned(one, run, chosen.get(one.get("name"), {})))
    ignored = any(
        _architecture(one) != _architecture(chosen.get(one.get("name"), one))
        for one in leaves(saved)
    )
    note = "With init, the model keeps the base's options; of model.*, only its recipe counts."
    return name, config, [note] * ignored


def _family(config: Mapping[str, Any]) -> object:
    return config.get("family", "torch_module")


def _names_code(config: Config) -> bool:
    keys = ("factory", "_target_", "weights", "architecture")
    return any(key in one for one in leaves(config) for key in keys)


def _with_front_ends(chosen: Config, saved: Config) -> Config:
    former = iter(leaves(saved))

    def merged(one: Config) -> Config:
        own = next(former, {})
        kept = {key: value for key, value in one.items() if key not in _FRONT_END}
        return kept | {key: own[key] for key in _FRONT_END if key in own}

    return each_model(chosen, merged)


def _tuned(saved: Config, run: Mapping[str, Any], chosen: Mapping[str, Any]) -> Config:
    """A network's saved recipe gives way to the run's, and that to the model's own keys."""
    if not is_network(str(saved["family"])):
        return saved

    def flat(config: Mapping[str, Any]) -> Config:
        return {key: config[key] for key in RECIPE_KEYS if key in config and key != "recipe"}

    wanted = {k: v for k, v in layered(run, flat(chosen)).items() if k not in _SHAPING}
    others = {key: value for key, value in saved.items() if key not in RECIPE_KEYS}
    steps = {key: chosen[key] for key in ("steps_per_trial",) if key in chosen}
    return others | steps | {"recipe": layered(saved.get("recipe") or {}, flat(saved), wanted)}


def _architecture(config: Mapping[str, Any]) -> Config:
    tuning = {*RECIPE_KEYS, "steps_per_trial", "base_layout"}
    return {key: value for key, value in config.items() if key not in tuning}
