"""Training the base of `fbcnet_transfer` on a pool of other subjects."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import pytorch_lightning as pl
import torch
from torch import Tensor, nn

from rolandic.models.decoder import ClosedFormDecoder, Pool, in_batches
from rolandic.models.fbcnet_transfer import FBCNetTransfer
from rolandic.models.transfer.alignment import mean_covariance, typical_covariance, whitener
from rolandic.models.transfer.base import Base
from rolandic.models.transfer.evidence import pool_weights
from rolandic.models.transfer.montage import why_no_mirror
from rolandic.models.transfer.network import VIEWS, Design, Members, PoolNetwork
from rolandic.training.job import FitJob
from rolandic.training.lightning import one_thread_each, run_steps
from rolandic.training.options import TrainerOptions

_GROUPS = 10
_BATCH, _LEAST_BATCH, _LEAST_STEPS_AN_EPOCH = 128, 4, 8
_LEARNING_RATE, _WEIGHT_DECAY = 3e-3, 0.05
_NO_EVIDENCE = (
    "what it learned from the other subjects did not beat chance among them, so it counts for "
    "nothing and the subject's own model decides."
)


class Person(NamedTuple):
    """One subject of the pool, each session aligned by itself."""

    aligned: Tensor  # (trials, bands, 2 * frames, chans)
    targets: Tensor
    covariance: Tensor


class Pretraining(pl.LightningModule):
    def __init__(self, network: PoolNetwork) -> None:
        super().__init__()
        self.network = network

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(self.parameters(), _LEARNING_RATE, weight_decay=_WEIGHT_DECAY)

    def training_step(self, batch: Any) -> Tensor:
        aligned, targets, held_out = batch
        logits = self.network(aligned).transpose(1, 2)
        truth = targets[:, None].expand_as(held_out)
        losses = nn.functional.cross_entropy(logits, truth, reduction="none")
        return (losses * ~held_out).mean()


def teachers(pool: Pool) -> tuple[str, ...]:
    """The subjects outside the target's group. A group shares one base, which saves time."""
    if pool.target not in pool.subjects:
        return pool.subjects
    group = pool.subjects.index(pool.target) % _GROUPS
    return tuple(name for at, name in enumerate(pool.subjects) if at % _GROUPS != group)


def pretrained(template: ClosedFormDecoder, job: FitJob) -> ClosedFormDecoder:
    """`template` with a base from the job's pool, unless the pool holds nobody else."""
    pool = job.pool
    if pool is None or not isinstance(template, FBCNetTransfer) or not (names := teachers(pool)):
        return template
    key = (template.design, names, pool.seed, job.trainer.model_dump_json())
    if key not in pool.memo:
        job.on_progress(f"pretraining on {len(names)} subjects")
        with one_thread_each():
            people = [_person(template, pool, name) for name in names]
            pool.memo[key] = _train_base(template.design, people, pool.seed, job.trainer)
    template.base = pool.memo[key]
    if template.asked_for_mirror and (reason := why_no_mirror(template.layout)):
        template.notes.append(f"the mirror symmetry is not used: {reason}.")
    if not template.base.trust.any():
        template.notes.append(_NO_EVIDENCE)
    return template


def _person(template: FBCNetTransfer, pool: Pool, name: str) -> Person:
    design = template.design
    key = (name, design.layout, design.bands, design.shrinkage)
    if key not in pool.memo:
        trials = pool.load(name)
        signals = in_batches(template.features, trials.windows)
        covariance = mean_covariance(signals)
        for rows in trials.meta.groupby("session").indices.values():
            session = signals[rows]
            signals[rows] = session @ whitener(mean_covariance(session), design.shrinkage).float()
        pool.memo[key] = Person(signals, torch.tensor(trials.targets), covariance)
    person: Person = pool.memo[key]
    return person


def _held_out(people: Sequence[Person], n_seeds: int, generator: torch.Generator) -> Tensor:
    """(trials, seeds): each member goes without some people, or some trials of an only person."""
    counts = torch.tensor([len(person.targets) for person in people])
    if len(people) > 1:
        units = torch.repeat_interleave(counts)
    else:
        units = torch.randperm(int(counts[0]), generator=generator)
    n_folds = min(n_seeds, int(units.max()) + 1)
    return units[:, None] % n_folds == torch.arange(n_seeds) % n_folds


def _batches(
    columns: Sequence[Tensor], epochs: int, generator: torch.Generator
) -> Iterator[list[Tensor]]:
    count = len(columns[0])
    steps = max(1, count // _BATCH, min(_LEAST_STEPS_AN_EPOCH, count // _LEAST_BATCH))
    for _ in range(epochs):
        for rows in torch.randperm(count, generator=generator).tensor_split(steps):
            yield [column[rows] for column in columns]


def _train_base(
    design: Design, people: Sequence[Person], seed: int, trainer: TrainerOptions
) -> Base:
    generator = torch.Generator().manual_seed(seed)
    network = PoolNetwork(design, generator)
    targets = torch.cat([person.targets for person in people])
    held_out = _held_out(people, design.n_seeds, generator)
    aligned = torch.cat([person.aligned for person in people])
    columns = (aligned, targets, held_out.repeat(1, len(VIEWS)))
    epochs = min(design.epochs, trainer.max_epochs or design.epochs)
    run_steps(Pretraining(network), _batches(columns, epochs, generator), trainer)

    with torch.no_grad():
        members = network.to("cpu", torch.float32).members()
        logits = [_logits_by_view(members, person) for person in people]
    centred = torch.cat([part - part.mean(dim=0) for part in logits])
    shares = held_out / held_out.sum(dim=1, keepdim=True)
    trust = pool_weights(torch.einsum("nvsc,ns->nvc", centred, shares), targets)
    covariance = typical_covariance(torch.stack([person.covariance for person in people]))
    return Base.of(members, covariance, torch.cat(logits).mean(dim=(0, 2)), trust)


def _logits_by_view(members: Members, person: Person) -> Tensor:
    """(trials, views, seeds, classes)."""
    batches = [members.logits(members.log_power(part)) for part in person.aligned.split(_BATCH)]
    return torch.cat(batches).unflatten(1, (len(VIEWS), -1))
