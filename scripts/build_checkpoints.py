"""Rebuild the shipped checkpoints, and score their recipes on people whom they have not seen.

    python scripts/build_checkpoints.py left_right ~/mne_data
    python scripts/build_checkpoints.py grasp_rest ~/ds003810
    python scripts/build_checkpoints.py left_right ~/mne_data 'dataset.subjects=range(1,88)'

Further words are options of `rolandic train`. The scores go into the checkpoint's model card.
Without --out, the checkout's own checkpoint is replaced, and so are its table and the picture in
the manual.
"""

import argparse
import logging
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from checkpoint_picture import draw_picture, save_scores
from measured import markdown_table, write_table
from sklearn.metrics import roc_auc_score

from rolandic.cli.config_arguments import compose_command
from rolandic.common.arrays import Array
from rolandic.common.errors import UserError
from rolandic.common.shipped import checkpoint_folder
from rolandic.config.options import Benchmark, TrainingRun
from rolandic.data.channels import mirrored_name
from rolandic.data.folds import subject_folds
from rolandic.data.layout import Layout
from rolandic.data.loader import TrialLoader
from rolandic.data.preprocessing.eyes import without_own_eyes
from rolandic.data.preprocessing.intake import with_channels
from rolandic.data.quality.likeness import for_any_amplifier, training_signal
from rolandic.data.recording import Recording
from rolandic.data.trials import Trials, concatenate
from rolandic.deploy.inference_module import InferenceModule
from rolandic.deploy.manifest import Pretrained, TrainingHistory
from rolandic.deploy.model_folder import check_destination, write_folder
from rolandic.deploy.predict import decode_recording
from rolandic.deploy.provenance import history_of_trials
from rolandic.deploy.saved_model import SavedModel, load
from rolandic.evaluation.adapted import reference_statistics
from rolandic.evaluation.scoring import cross_validate
from rolandic.models.config import BaseLayout, ModelConfig
from rolandic.models.decoder import Split, predict_rows
from rolandic.models.pool import Pool
from rolandic.models.transfer.alignment import (
    SHRINKAGE,
    channel_link,
    euclidean_alignment,
    reference_covariance,
    typical_covariance,
)
from rolandic.models.transfer.front_end import WithFrontEnd
from rolandic.training.fit import FitContext
from rolandic.workflows.manifests import describe

SHORTEST = 1.5  # seconds
SMALLEST_CAP = ("C3", "Cz", "C4")
_MOST_SHARE = {"r": 0.6, "c": 0.15, "3": 0.0}  # of the other channels, in each kind of cap
RECIPES = Path(__file__).with_name("checkpoints")
LIMITS = (
    "This checkpoint was trained on healthy volunteers, recorded in one lab with one amplifier. It "
    "has not been tested on patients, whose rhythms may lie elsewhere or be missing.",
    "Its training recipe was chosen on the same people who give these scores, so expect slightly "
    "lower scores on new people. People differ widely, and some stay at chance.",
    "It works best when the signal is aligned to the person, which means whitened by that person's "
    "mean covariance. The commands predict and stream do this by themselves, and in Python the "
    "method adapted() does. An ONNX graph in your own program uses the average covariance of the "
    "training subjects instead.",
)
AS_PREDICT = "No labels, aligned on each recording run (as in predict)"


@dataclass(frozen=True)
class Source:
    """Where a checkpoint's data comes from, and whom to thank for it."""

    summary: str
    credit: str  # with the licence
    options: tuple[str, ...]
    # A letter for each copy of a person's trials: a has all channels, r a random part, 3 only the
    # smallest cap, and c a few channels under their common average.
    caps: str
    limits: tuple[str, ...] = ()


SOURCES = {
    "left_right": Source(
        summary="Imagined left hand against right hand, for any cap with C3, Cz and C4",
        credit="EEG Motor Movement/Imagery by Schalk, McFarland, Hinterberger, Birbaumer and "
        "Wolpaw (2004, IEEE Transactions on Biomedical Engineering 51, 1034-1043), published on "
        "PhysioNet (Goldberger et al., 2000) under the Open Data Commons Attribution License",
        options=(
            "dataset=physionet_mi",
            "dataset.subjects=range(1,31)",
            "preprocess.channels=sensorimotor",
            "task.classes={left_hand:[left_hand,left,'left hand',OVTK_GDF_Left,769],"
            "right_hand:[right_hand,right,'right hand',OVTK_GDF_Right,770]}",
        ),
        caps="aarr3",
    ),
    "grasp_rest": Source(
        summary="Imagined grasping against rest, for any cap with C3, Cz and C4",
        credit="Motor Imagery vs Rest by Peterson, Galván, Hernández and Spies (2020, Heliyon 6, "
        "e03425), OpenNeuro ds003810, under the licence CC0",
        options=(
            "dataset=bids",
            "dataset.name=ds003810",
            "dataset.runs=[1,2,3,4]",
            "task.classes={grasp:[grasp,grip,move,movement,hand,right_hand,right,OVTK_GDF_Right],"
            "rest:[rest,idle,relax,OVTK_GDF_Tongue]}",
        ),
        caps="aaaarc3",
        limits=("The training subjects imagined grasping with their dominant hand.",),
    ),
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("name", choices=SOURCES)
    parser.add_argument("root", type=Path, help="the folder of the recordings")
    parser.add_argument("options", nargs="*", metavar="KEY=VALUE")
    parser.add_argument("--out", type=Path, help="a new folder (default: replace the shipped one)")
    parser.add_argument("--folds", type=int, default=5, help="of people; 0 leaves out the scores")
    arguments = parser.parse_intermixed_args()
    logging.basicConfig(level=logging.ERROR)

    name, source = arguments.name, SOURCES[arguments.name]
    out = arguments.out or checkpoint_folder(name)
    check_destination(out, overwrite=arguments.out is None)
    data = [*source.options, f"dataset.root={arguments.root}", "task.window=[0.6,4]", "seed=42"]
    data += [word for word in arguments.options if not word.startswith(("model", "recipe"))]
    model = [f"model={RECIPES / name}.yaml", *(w for w in arguments.options if w not in data)]
    run = TrainingRun.parse(compose_command("train", [*data, "preprocess.resample=125", *model]))
    loader = run.loader(run.tasks[0])
    people = {one: loader.load(one) for one in loader.source.chosen_subjects(loader.task)}
    about = Pretrained(
        name=name,
        summary=source.summary,
        shortest=SHORTEST,
        limits=(*LIMITS, *source.limits),
    )

    rows = []
    for held_out in subject_folds(list(people), arguments.folds) if arguments.folds else ():
        with tempfile.TemporaryDirectory() as folder:
            others = {one: trials for one, trials in people.items() if one not in held_out}
            build(run, loader, others, about, Path(folder))
            rows += scores(Path(folder), data, held_out, next(iter(people.values())).layout)
        print(f"Scored subjects {', '.join(held_out)}.", flush=True)
    each = pd.DataFrame(rows)
    if rows:
        about = with_scores(about, each, arguments.folds)
        print(score_table(about))
    build(run, loader, people, about, out)
    print(f"Wrote {out}.")
    if rows and arguments.out is None:
        write_table(f"checkpoint-{name}", score_table(about))
        on_whole_cap = each[each["cap"] == each["cap"].iloc[0]]
        save_scores(name, on_whole_cap[on_whole_cap["setting"] == AS_PREDICT])
        draw_picture()


def with_scores(about: Pretrained, each: pd.DataFrame, n_folds: int) -> Pretrained:
    means = each.groupby(["setting", "cap"], sort=False)["auc"].mean().round(3)
    return about.changed(
        method=f"Each cell is the mean ROC AUC of {each['subject'].nunique()} people. They were "
        f"split into {n_folds} groups, and each group was scored by a model that was trained in "
        "the same way on the other groups",
        scores={setting: means[setting].to_dict() for setting in means.index.unique("setting")},
    )


def score_table(about: Pretrained) -> str:
    table = pd.DataFrame.from_dict(about.scores, orient="index").map("{:.3f}".format)
    return markdown_table(table.reset_index(names=f"`{about.name}`"))


def build(
    run: TrainingRun, loader: TrialLoader, people: dict[str, Trials], about: Pretrained, out: Path
) -> None:
    """Pretrain on these people, and save the checkpoint."""
    people = {name: without_own_eyes(trials) for name, trials in people.items()}
    everyone = concatenate(list(people.values()))
    layout, seed = everyone.layout, run.options.seed
    pool = Pool(tuple(people), None, people.__getitem__, seed)
    context = FitContext(keeping_its_window(run.model, layout), seed, run.trainer, pool)
    decoder = context.build(layout)
    fronts = [part for part in decoder.decoders() if isinstance(part, WithFrontEnd)]
    for front in fronts:
        pretrain_for_any_cap(front, people, SOURCES[about.name].caps, context)
    decoder.pretrain(pool, context)  # the other members, which project their base onto any cap
    decoder = (
        context.fit(everyone, [Split(np.arange(len(everyone)), seed)], decoder).fits[0].decoder
    )

    history = TrainingHistory()
    for trials in people.values():
        history = history.joined(history_of_trials(trials, loader.source))
    described = replace(everyone, intake=next(iter(people.values())).intake, notes=())
    signal = training_signal(everyone)
    manifest = describe(decoder, context, described, loader, history, ())
    manifest = manifest.changed(
        training=manifest.training.changed(credit=SOURCES[about.name].credit),
        pretrained=about,
        adaptation=reference_statistics(decoder, as_one_person(fronts[0], people)),
        signal=signal and for_any_amplifier(signal, list(range(layout.n_chans)), layout),
    )
    write_folder(out, manifest, InferenceModule(decoder, None))


def keeping_its_window(ensemble: ModelConfig, layout: Layout) -> ModelConfig:
    """Return the config whose networks read their own window of any from `SHORTEST` seconds."""
    window = BaseLayout(
        **layout.model_dump(include={"channels", "sfreq", "n_times"}),
        shared=layout.channels,
        shortest=SHORTEST - 0.2,  # trials of 2 s give a default window of 1.4 s
    )
    members = (
        one.with_transfer(base_layout=window) if one.takes_recipe else one
        for one in ensemble.members
    )
    return replace(ensemble, members=tuple(members))


def pretrain_for_any_cap(
    front: WithFrontEnd, people: dict[str, Trials], caps: str, context: FitContext
) -> None:
    """Pretrain on copies of each person's trials with several caps, prepared as the front end does.

    Every second copy has its sign flipped. That leaves a rhythm's power unchanged, but keeps the
    network from learning the slow waves after a cue, which differ from lab to lab.
    """
    channels, random = front.layout.channels, np.random.default_rng(context.seed)
    typical = typical_covariance(
        torch.stack([reference(front, one.windows[:]) for one in people.values()])
    )
    views = {}
    for name, trials in people.items():
        for number, kind in enumerate(caps):
            cap = channels if kind == "a" else random_cap(channels, _MOST_SHARE[kind], random)
            kept = [at for at, channel in enumerate(channels) if channel in cap]
            windows = trials.windows[:][:, kept]
            if kind == "c":
                windows = windows - windows.mean(axis=1, keepdims=True)
            matrix = euclidean_alignment(reference(front, windows), SHRINKAGE)
            if len(kept) < len(channels):
                matrix = channel_link(typical, kept, SHRINKAGE) @ matrix
            sign = (-1) ** len(views)
            windows = sign * matrix.float().numpy() @ windows
            views[f"{name}/{number}"] = Trials(windows, trials.targets, trials.meta, trials.layout)
    front.decoder.pretrain(Pool(tuple(views), None, views.__getitem__, context.seed), context)
    front.align_to(typical)


def random_cap(channels: Sequence[str], most_share: float, random: np.random.Generator) -> set[str]:
    """Return the smallest cap with some further channels, and their mirror images."""
    chosen = np.array(channels)[random.random(len(channels)) < random.uniform(0, most_share)]
    return {*SMALLEST_CAP, *chosen, *map(mirrored_name, chosen)}


def reference(front: WithFrontEnd, windows: Array) -> torch.Tensor:
    """Return the covariance that aligns a person's windows."""
    return reference_covariance(front.covariances(torch.tensor(windows)))


def as_one_person(front: WithFrontEnd, people: dict[str, Trials]) -> Trials:
    """Give everybody the typical covariance, since adaptation needs one person's variation."""
    restoring = torch.linalg.inv(euclidean_alignment(front.reference, SHRINKAGE))
    parts = []
    for trials in people.values():
        matrix = restoring @ euclidean_alignment(reference(front, trials.windows[:]), SHRINKAGE)
        parts.append(replace(trials, windows=matrix.float().numpy() @ trials.windows[:], _memo={}))
    return concatenate(parts)


def scores(
    folder: Path, data: list[str], subjects: Sequence[str], layout: Layout
) -> list[dict[str, object]]:
    """Score a checkpoint on people whom it has not seen, with and without their labels."""
    rows: list[dict[str, object]] = []
    caps = {
        f"{layout.n_chans} channels": (layout.channels, (0.6, 4.0)),
        "C3, Cz and C4": (SMALLEST_CAP, (0.6, 4.0)),
        f"{layout.n_chans} channels, 0.6 to 2.1 s": (layout.channels, (0.6, 0.6 + SHORTEST)),
    }
    for cap, (channels, window) in caps.items():
        words = [f"preprocess.channels=[{','.join(channels)}]", f"task.window={list(window)}"]
        words += [f"init={folder}", "model=tangent_lr"]
        run = Benchmark.parse(compose_command("benchmark", [*data, *words]))
        assert run.init is not None
        loader, base = run.init.suited(run.loader(run.tasks[0]))
        ours = FitContext(base.config, run.options.seed, base=base)
        peer = FitContext(run.models["tangent_lr"], run.options.seed)
        for subject in subjects:
            trials = loader.load(subject)
            model = load(folder, window=window)
            runs = [
                # A source's interval would shorten the window, which is chosen here.
                replace(with_channels(one, channels), window=None)
                for one in loader.source.recordings(subject, loader.task)
            ]
            found = {
                AS_PREDICT: predicted(model, runs),
                "No labels, adapting from each run's start (as in stream)": predicted(
                    model, runs, adapt=True
                ),
                "No labels, aligned on all of the person's trials": unlabelled(ours, trials),
                "No labels, not aligned to the person": unlabelled(ours, trials, aligned=False),
                "Calibrated on four fifths of the person's trials": calibrated(ours, run, trials),
                "For comparison, tangent_lr on the same labelled trials": calibrated(
                    peer, run, trials
                ),
            }
            rows += [
                {"subject": subject, "setting": setting, "cap": cap, "auc": auc}
                for setting, auc in found.items()
            ]
    return rows


def predicted(model: SavedModel, runs: Sequence[Recording], *, adapt: bool = False) -> float:
    table = pd.concat([decode_recording(model, one, adapt=adapt).table for one in runs])
    second = model.manifest.outputs[1]
    return float(roc_auc_score(table["label"] == second, table[f"p_{second}"]))


def unlabelled(context: FitContext, trials: Trials, *, aligned: bool = True) -> float:
    rows = np.arange(len(trials))
    windows = replace(trials, targets=np.zeros_like(trials.targets), _memo={})
    split = Split(rows[:0], context.seed, unlabelled=windows if aligned else None)
    decoder = context.fit(trials, [split]).fits[0].decoder
    return float(roc_auc_score(trials.targets, predict_rows(decoder, trials, rows)[:, 1]))


def calibrated(context: FitContext, run: Benchmark, trials: Trials) -> float:
    blocks = run.protocol.blocks(trials, trials.meta["subject"].iloc[0], context.seed)
    scored = [cross_validate(block, context) for block in blocks]
    return float(np.mean([one.metrics(one.folds)["roc_auc"] for one in scored]))


if __name__ == "__main__":
    try:
        main()
    except UserError as error:
        sys.exit(f"error: {error}")
