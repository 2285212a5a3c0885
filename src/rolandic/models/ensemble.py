"""An ensemble: the weighted sum of several models' logits, weighted on held-out trials."""

import copy
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any, Self, cast

import numpy as np
import torch
from pydantic import Field
from scipy.optimize import minimize
from scipy.special import log_softmax
from scipy.stats import rankdata
from torch import Tensor, nn

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError, listing
from rolandic.data.folds import Pair
from rolandic.data.layout import Layout
from rolandic.data.trials import Trials
from rolandic.models.decoder import ClassNumbers, Decoder, Fit, Fits, Split, Trainer
from rolandic.models.networks.devices import HOST
from rolandic.models.pool import Pool
from rolandic.models.selection.inner import Folds, held_out_rows, held_out_scores, inner_folds

# With fewer trials than this, a base model's logits predict well enough how the fine-tuned network
# will do.
_TRIALS_THAT_OUTWEIGH_A_BASE = 200
# More held-out trials than these barely improve the weights, and are not worth a network's refit.
_ENOUGH_TRIALS, _ENOUGH_OF_A_CLASS = 50, 10
_USUAL_AGREEMENT = 0.4  # useful bases' logits correlate by about 0.75, and useless ones' by 0
_NO_LOGITS = np.empty(0)  # of a split without inner folds
_EQUAL_WEIGHTS = (
    "there are too few trials to estimate the members' weights, so all members count equally."
)
_LEAST_SHARE = 0.05  # a few unlucky trials must not remove a member altogether
_SPREAD_OF_A_MEMBER, _SPREAD_OF_THE_TEMPERATURE = 0.4, 0.5


class Ensemble(Decoder):
    """The weighted sum of its members' logits.

    Parameters
    ----------
    members
        The models in the ensemble. Each is a preset's name, a model file, or a model config with a
        `name`. `model.ensemble.MEMBER.KEY` sets an option of one member. The ensemble's `align`,
        `resample` and `mirror_average` apply to every member, and its `pretrain` applies to each
        member that supports it.
    """

    can_pretrain = True

    weights: Tensor  # (members,); a member whose weight is zero has not been fitted

    def __init__(
        self, layout: Layout, members: Annotated[tuple[Any, ...], Field(max_length=32)]
    ) -> None:
        super().__init__(layout)
        self.names = [member.name for member in members]
        self.models = nn.ModuleList()
        self._set_members([member.build(layout) for member in members])
        self.uses_pool = any(member.uses_pool for member in self.members)
        self.min_trials_per_class = max(member.min_trials_per_class for member in self.members)
        kinds = {member.kind for member in self.members}
        self.kind = kinds.pop() if len(kinds) == 1 else "mixed"
        self.register_buffer("weights", torch.ones(len(members)) / len(members))
        self.voting = list(range(len(members)))
        self.register_load_state_dict_post_hook(_find_voters)  # type: ignore[no-untyped-call]

    @property
    def members(self) -> list[Decoder]:
        return cast(list[Decoder], list(self.models))

    def forward(self, windows: Tensor) -> Tensor:
        parts = [self.weights[at] * self.models[at](windows).float() for at in self.voting]
        return torch.stack(parts).sum(dim=0)

    def scorer(self, device: torch.device) -> nn.Module:
        if device == HOST:
            return self
        return copy.deepcopy(self, {id(one): one.scorer(device) for one in self.members})

    def fit_splits(self, trials: Trials, splits: Sequence[Split], trainer: Trainer) -> Fits:
        """Fit each member, and choose their weights on inner folds.

        If a split has no training trials, only the members with a base model get a weight.
        """
        started, splits = time.perf_counter(), [replace(one, validation=None) for one in splits]
        # Loggers name a fit by its fold, so only one member's epochs can be logged.
        logged = next((member for member in self.members if member.kind == "network"), None)
        fitted = [
            _fitted(member, trials, splits, trainer.part(name, name, logged=member is logged))
            for name, member in self._named
        ]
        weighed = len(self.members) > 1
        found = self._weighed(trials, splits, trainer) if weighed else [None] * len(splits)

        seconds, fits = (time.perf_counter() - started) / len(splits), []
        for split, weights, *parts in zip(splits, found, *fitted, strict=True):
            ensemble = self._of_fits(parts)
            if weights is None:
                weights = np.array([part is not None for part in parts]) / sum(map(bool, parts))
                if weighed and len(split.train):
                    ensemble.notes.append(_EQUAL_WEIGHTS)
            ensemble._set_weights(torch.from_numpy(weights))
            curve = next((part.curve for part in parts if part and part.curve is not None), None)
            epochs = next((part.epochs for part in parts if part and part.epochs), 0)
            fits.append(Fit(ensemble.eval(), seconds, epochs, None, curve))
        return Fits(fits)

    def check_fit(self, trainer: Trainer) -> list[str]:
        return _member_notes({name: one.check_fit(trainer) for name, one in self._named})

    def pretrain(self, pool: Pool, trainer: Trainer) -> None:
        for name, member in self._named:
            if member.uses_pool and not member.has_base:
                member.pretrain(pool, trainer.part(name))
        self._set_members(self.members)

    @property
    def has_base(self) -> bool:
        return any(member.has_base for member in self.members)

    @property
    def base_channels(self) -> tuple[str, ...]:
        each = (self.members[at].base_channels for at in self.voting)
        return tuple(dict.fromkeys(name for known in each for name in known))

    def carried_over(self, layout: Layout, classes: ClassNumbers) -> Decoder:
        """Carry each member over. A member without a suitable base model starts untrained."""
        members, refusals = [], []
        for at, member in enumerate(self.members):
            notes = []
            if at in self.voting and member.base_channels:
                try:
                    members.append(member.carried_over(layout, classes))
                    continue
                except UserError as error:
                    refusals.append(error)
                    notes.append(f"it starts without its base model, since {error.cause}")
            members.append(member.config.with_transfer(base_layout=None).build(layout))
            members[-1].notes += notes
        if refusals and not any(member.has_base for member in members):
            raise refusals[0]
        config = replace(self.config, members=tuple(member.config for member in members))
        ensemble = cast(Ensemble, config.build(layout))
        ensemble._set_members(members)
        return ensemble

    @property
    def channels_read(self) -> set[str]:
        return {name for member in self.members for name in member.channels_read}

    def unused_options(self) -> set[str]:
        return {f"{name}.{key}" for name, one in self._named for key in one.unused_options()}

    @property
    def _named(self) -> list[tuple[str, Decoder]]:
        return list(zip(self.names, self.members, strict=True))

    def _weighed(
        self, trials: Trials, splits: Sequence[Split], trainer: Trainer
    ) -> list[Array | None]:
        """Return each split's weights, or None where its trials are too few for inner folds."""
        fewest = self.min_trials_per_class
        folds = [inner_folds(trials, split.train, split.seed, fewest) for split in splits]
        if not any(folds):
            return [None] * len(splits)
        of_bases = [_base_logits(member, trials, folds, trainer) for member in self.members]
        refitted = (one for one, found in zip(self.members, of_bases, strict=True) if not found)
        if any(member.kind != "classical" for member in refitted):
            folds = [_first_sufficient_folds(own, trials) for own in folds]
        logits = [
            found or _refit_logits(one, trials, splits, folds, trainer.part(f"{name}-inner", name))
            for (name, one), found in zip(self._named, of_bases, strict=True)
        ]
        has_base = np.array([member.has_base for member in self.members])
        is_base = np.array([bool(found) for found in of_bases])

        def weights(own: Folds, *each: Array) -> Array:
            targets = trials.targets[held_out_rows(own)]
            held_out = np.stack([member[: len(targets)] for member in each], axis=1)
            return ensemble_weights(np.nan_to_num(held_out), targets, has_base, is_base)

        by_split = zip(folds, *logits, strict=True)
        return [weights(own, *each) if own else None for own, *each in by_split]

    def _set_members(self, members: Sequence[Decoder]) -> None:
        self.models = nn.ModuleList(members)
        self.config = replace(self.config, members=tuple(member.config for member in members))
        self.notes = _member_notes({name: member.notes for name, member in self._named})

    def _set_weights(self, weights: Tensor) -> None:
        self.weights = weights.float()
        named = zip(self.names, weights.tolist(), strict=True)
        self.selected = {f"weight_{name}": round(weight, 3) for name, weight in named}
        for name, member in self._named:
            self.selected |= {f"{name}.{key}": value for key, value in member.selected.items()}
        _find_voters(self)

    def _of_fits(self, fits: Sequence[Fit | None]) -> Self:
        ensemble = copy.deepcopy(self, {id(self.models): nn.ModuleList()})
        pairs = zip(fits, self.members, strict=True)
        ensemble._set_members([fit.decoder if fit else copy.deepcopy(one) for fit, one in pairs])
        return ensemble


def _find_voters(ensemble: Ensemble, _keys: object = None) -> None:
    """List the members with a weight as plain ints, since ONNX cannot branch on the weights."""
    ensemble.voting = ensemble.weights.nonzero()[:, 0].tolist()


def _member_notes(notes: Mapping[str, Sequence[str]]) -> list[str]:
    """Return each distinct note once, prefixed with the names of the members that gave it."""
    found = []
    for note in dict.fromkeys(note for own in notes.values() for note in own):
        names = [name for name, own in notes.items() if note in own]
        found.append(f"its {'members' if names[1:] else 'member'} {listing(names)}: {note}")
    return found


def _fitted(
    member: Decoder, trials: Trials, splits: Sequence[Split], trainer: Trainer
) -> list[Fit | None]:
    """Return the member's fit for each split, or None where it has neither trials nor a base."""
    able = [split for split in splits if len(split.train) or member.has_base]
    fits = iter(member.fit_splits(trials, able, trainer).fits if able else ())
    return [next(fits) if len(split.train) or member.has_base else None for split in splits]


def _first_sufficient_folds(folds: Folds, trials: Trials) -> list[Pair]:
    """Return the first folds that together hold out enough trials, or else all of them."""
    for count in range(1, len(folds)):
        held_out = trials.class_counts(held_out_rows(folds[:count]))
        if held_out.sum() >= _ENOUGH_TRIALS and held_out.min() >= _ENOUGH_OF_A_CLASS:
            return list(folds[:count])
    return list(folds)


def _refit_logits(
    member: Decoder,
    trials: Trials,
    splits: Sequence[Split],
    folds: Sequence[Folds],
    trainer: Trainer,
) -> list[Array]:
    """Return each split's logits for its held-out trials, from fits that have not seen them."""
    each = held_out_scores(member, trials, splits, folds, trainer)
    return [np.concatenate(parts) if parts else _NO_LOGITS for parts in each]


def _base_logits(
    member: Decoder, trials: Trials, folds: Sequence[Folds], trainer: Trainer
) -> list[Array]:
    """Return the base model's held-out logits, or an empty list if they cannot replace refits."""
    if max(len(held_out_rows(own)) for own in folds if own) >= _TRIALS_THAT_OUTWEIGH_A_BASE:
        return []
    found = [_NO_LOGITS] * len(folds)
    for number, own in enumerate(folds):
        if not own:
            continue
        rows = held_out_rows(own)
        if (scores := member.base_scores(trials, rows, trainer.device)) is None:
            return []
        logits, targets = scores.double().numpy(), trials.targets[rows]
        # Fine-tuning removes the base's offset at once.
        means = [logits[targets == label].mean(axis=0) for label in np.unique(targets)]
        found[number] = logits - np.mean(means, axis=0)
    return found


def ensemble_weights(
    member_logits: Array, targets: Array, has_base: Array, is_base: Array
) -> Array:
    """Return a weight for each member, from held-out logits (trials, members, classes).

    Each member's initial share follows from its ROC AUC. A logistic regression then corrects the
    shares, so that the weighted sum is calibrated. `has_base` marks the members that start from a
    base model. `is_base` marks those whose logits come from the base model itself.
    """
    logits = member_logits - member_logits.mean(axis=2, keepdims=True)
    skills = np.array([2 * _roc_auc(own, targets) - 1 for own in logits.swapaxes(0, 1)])
    error = 1 / np.sqrt(len(targets))  # about the standard error of a skill
    # A model trained from scratch is below chance only by luck, but a base model can be
    # systematically wrong for a subject.
    skills = np.where(has_base, skills, skills.clip(min=0))
    if is_base.sum() > 1:
        # Base models from one pool tend to succeed or fail on the same subjects, so their agreement
        # is evidence that needs no labels.
        support = 5 * error * (_agreement(logits[:, is_base]) - _USUAL_AGREEMENT)
        # They also agree where they point the wrong way, and then the labels decide.
        together = skills[is_base].mean()
        support = min(support, support * np.clip(2 + together / error, 0, 1))
        skills[is_base] = (skills[is_base] + together) / 2 + support
    # With few trials the error is large, which keeps the shares close to each other.
    shares = (skills + 2 * error).clip(min=error / 100) ** 2
    # An overconfident member would dominate the sum whatever its share.
    usual = shares / shares.sum() / np.sqrt(logits.var(axis=0).mean(axis=1)).clip(min=1)
    spreads = _SPREAD_OF_A_MEMBER, _SPREAD_OF_THE_TEMPERATURE
    return np.asarray(usual * most_probable_shares(logits * usual[:, None], targets, *spreads))


def most_probable_shares(
    logits: Array, targets: Array, spread: float, together: float = 0
) -> Array:
    """Return a factor for each part of the logits (trials, parts, classes), by logistic regression.

    The prior is normal around 1. `spread` is the standard deviation of each factor alone, and
    `together` is that of a shift that all factors share.
    """
    precision = np.linalg.inv(spread**2 * np.eye(logits.shape[1]) + together**2)
    truth = np.eye(logits.shape[2])[targets]

    def objective(shares: Array) -> tuple[float, Array]:
        logs, pull = log_softmax(shares @ logits, axis=1), precision @ (shares - 1)
        loss = -float((logs * truth).sum()) + float((shares - 1) @ pull) / 2
        return loss, np.einsum("npc,nc->p", logits, np.exp(logs) - truth) + pull

    start, bounds = np.ones(logits.shape[1]), [(_LEAST_SHARE, None)] * logits.shape[1]
    return np.asarray(minimize(objective, start, jac=True, method="L-BFGS-B", bounds=bounds).x)


def _agreement(logits: Array) -> float:
    """Return the mean correlation between the members' logits (trials, members, classes)."""
    rows = (logits - logits.mean(axis=0)).swapaxes(0, 1).reshape(logits.shape[1], -1)
    units = rows / np.linalg.norm(rows, axis=1, keepdims=True).clip(min=1e-12)
    return float((units @ units.T)[np.triu_indices(len(units), k=1)].mean())


def _roc_auc(logits: Array, targets: Array) -> float:
    """Return the mean over the classes, each against the rest."""
    ranks = rankdata(logits, axis=0)
    gaps = [
        ranks[targets == label, label].mean() - ranks[targets != label, label].mean()
        for label in np.unique(targets)
    ]
    return 0.5 + float(np.mean(gaps)) / len(targets)
