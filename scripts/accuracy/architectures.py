"""Which of braindecode's architectures take a training step, and which then export to ONNX."""

import sys
import warnings
from collections import defaultdict
from collections.abc import Iterator

import mne
import numpy as np
from speed import Skipped

from accuracy import Table, Workspace, parsed
from rolandic.common.errors import UserError
from rolandic.data.layout import Layout
from rolandic.data.trials import Trials
from rolandic.deploy.export import checked_graph
from rolandic.deploy.inference_module import InferenceModule
from rolandic.deploy.manifest import TrainingHistory
from rolandic.models.decoder import Split
from rolandic.training.fit import FitContext
from rolandic.workflows.manifests import describe

DOWNLOADING = ("REVE", "STEEGFormer")  # rolandic refuses to build these by name
CAP = ("F3", "F4", "C3", "C4", "Cz", "Pz", "P3", "P4")
SHAPE = (CAP, 200, 800)  # the channels, the rate and the samples
OWN_SHAPES = {
    "AttnSleep": (("C3",), 100, 3000),
    "USleep": (CAP, 128, 512),
}
WORKS = "Trains and exports"
N_TRIALS = 4


def measure(workspace: Workspace) -> Iterator[Table]:
    try:
        with warnings.catch_warnings(action="ignore"):
            import braindecode
            from braindecode.models.util import models_dict, non_classification_models
    except ModuleNotFoundError:
        raise Skipped("braindecode is not installed") from None
    names = sorted(set(models_dict) - {*non_classification_models, *DOWNLOADING}, key=str.casefold)
    if workspace.small:
        names = ["EEGITNet", "ShallowFBCSPNet"]
    outcomes = defaultdict(list, {WORKS: []})
    for name in names:
        with warnings.catch_warnings(action="ignore"), mne.use_log_level("error"):
            outcomes[outcome(name)].append(name)
    rows = [
        {
            "Outcome": text,
            "Count": f"{len(found)} of {len(names)}",
            f"Architectures of braindecode {braindecode.__version__}": ", ".join(found),
        }
        for text, found in outcomes.items()
    ]
    yield Table("architectures", rows)


def outcome(name: str) -> str:
    """Train for one step on noise, export, and say how far that got."""
    options = [f"model.braindecode.architecture={name}", "recipe.max_steps=1", "trainer.fast=false"]
    run, trials = parsed("model=braindecode", *options), noise(*OWN_SHAPES.get(name, SHAPE))
    context = FitContext(run.models["braindecode"], options=run.trainer)
    try:
        decoder = context.fit(trials, [Split(np.arange(N_TRIALS), 0)]).fits[0].decoder
    except UserError as error:
        print(f"{name}: {error.cause}", file=sys.stderr)
        return "Does not train"
    manifest = describe(decoder, context, trials, run.loader(run.tasks[0]), TrainingHistory(), ())
    try:
        checked_graph(InferenceModule(decoder, None), manifest, "", features=False)
    except UserError as error:
        print(f"{name}: {error.cause}", file=sys.stderr)
        return "Trains, but does not export"
    return WORKS


def noise(channels: tuple[str, ...], sfreq: int, n_times: int) -> Trials:
    layout = Layout(channels=channels, sfreq=sfreq, n_times=n_times, outputs=("left", "right"))
    windows = 10 * np.random.default_rng(0).normal(size=(N_TRIALS, len(channels), n_times))
    return Trials.from_arrays(windows, np.arange(N_TRIALS) % 2, layout)
