"""Checks that a model from a user or another library follows the decoder contract.

A copy of the model is fitted on a few synthetic trials. Its prediction for each window must then
depend on that window alone. `gradients.py` has the checks that apply only to networks. Each error
message is worded to follow the model's name.
"""

import copy
import warnings
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import TypeVar, cast

import mne
import numpy as np
import torch
from torch import Tensor, nn

from rolandic.common.errors import UserError, raise_unless_damage
from rolandic.models.config import ModelConfig
from rolandic.models.decoder import ClosedFormDecoder, Decoder, Split, Trainer, score_rows
from rolandic.models.network import Network
from rolandic.models.networks.braindecode import Braindecode
from rolandic.models.networks.foreign import ForeignNetwork
from rolandic.models.pipelines import SklearnPipeline
from rolandic.training.foreign.gradients import PROBABILITIES, try_last_step, try_training_step
from rolandic.training.foreign.made_up import differ, made_up_trials, refused_as, scores_of, seeded

Part = TypeVar("Part", bound=Decoder)

_WINDOWS = 5  # that one round of checks takes
_ROUNDS = 4  # for a model whose scores may move in steps, as a tree's do
_TRIALS_TO_FIT = 12  # of each class, which allows ten inner folds
_LARGE = 5_000_000  # weights, from which one training step takes seconds
_IN_ANOTHER_SHAPE = 30  # times the usual rounding, since other batch sizes sum in another order

_BY_ITSELF = (
    "The prediction for a window must not depend on other windows, or information leaks between "
    "test trials. Look for a mean over the batch, a batch norm without running statistics, an "
    "LSTM or Transformer without batch_first=True, a reshape that mixes trials, or pyRiemann's "
    "tsupdate=True."
)
_IN_STATE_DICT = (
    "Keep everything that the model learns or draws at random in parameters or in buffers "
    "(`register_buffer`), because only its `state_dict` is copied and saved."
)

_passed: set[Hashable] = set()
_undecided: set[Hashable] = set()  # designs that only a fit on real trials can show


def try_model(decoder: Decoder, trainer: Trainer) -> None:
    """Refuse an unfitted decoder that breaks the contract. It is left as it was.

    A design is tried once in each process. The trainer should keep no files.
    """
    if not (parts := _parts_of_others(decoder)):
        return
    if (design := _design(decoder)) in _passed or design in _undecided:
        return
    decided = True
    for path, part in parts.items():
        with _trial_of(part):
            anew = partial(_built_anew, decoder, path)
            if isinstance(part, Network):
                _try_network(part, anew)
            else:
                decided &= _try_fit(part, anew, trainer)
    if design is not None:
        (_passed if decided else _undecided).add(design)


def try_fitted(decoder: Decoder) -> None:
    """Finish checking a model that failed to learn from synthetic trials, on its first fit."""
    if not _undecided or (design := _design(decoder)) not in _undecided:
        return
    for path, part in _parts_of_others(decoder).items():
        # An ensemble may hold a member that has not been fitted, and that has no vote.
        if not isinstance(part, Network) and _answers(part):
            with _trial_of(part):
                _try_answers(fitted := _copy_of(part), _ROUNDS)
                if fitted.savable:
                    _try_state_dict(fitted, _built_anew(decoder, path))
    _undecided.discard(design)
    _passed.add(design)


def _answers(decoder: Decoder) -> bool:
    with _trial_of(decoder), suppress(UserError):
        scores_of(_copy_of(decoder), _windows_for(decoder, 3))
        return True
    return False


def _parts_of_others(decoder: Decoder) -> dict[str, Decoder]:
    """Return the outermost decoders that run someone else's code, by path. Seeds count once."""
    parts, covered = {}, set[nn.Module]()
    for path, part in decoder.named_modules():
        if part in covered or not isinstance(part, Decoder):
            continue
        is_altered = isinstance(part, Network) and not part.is_as_shipped
        if is_altered or isinstance(part, ForeignNetwork) or not (part.savable and _is_ours(part)):
            parts[path] = part
            covered.update(part.modules())
        elif isinstance(part, Network):
            covered.update(layer for seed in part.replicas[1:] for layer in seed.modules())
    return parts


def _is_ours(module: nn.Module) -> bool:
    home = type(module).__module__
    return home.startswith("rolandic.") and not home.startswith("rolandic.common.user_code.")


def _design(decoder: Decoder) -> Hashable:
    """Return what all subjects and folds share, or None for a module that no config describes."""
    config, layout = decoder.config, decoder.layout
    if config.family == ModelConfig.family and "factory" not in config.options:
        return None
    return config.key, layout.goal, layout.n_outputs


@contextmanager
def _trial_of(part: Decoder) -> Iterator[None]:
    """Silence warnings during the check, and put the model's name before any error."""
    try:
        with (
            seeded(0),
            warnings.catch_warnings(action="ignore"),
            mne.use_log_level("error"),
            torch.inference_mode(False),
            torch.no_grad(),
        ):
            yield
    except UserError as error:
        name = part.architecture_name or part.config.name or type(part).__name__
        raise UserError(f"{name} {error.cause}", error.remedy) from error.__cause__


def _try_network(original: Network, anew: Callable[[], Decoder]) -> None:
    if isinstance(original, Braindecode) and sum(map(torch.numel, original.parameters())) > _LARGE:
        return  # it holds no code of the user's, and has answered two windows as it was built
    if type(original).scores is Network.scores:
        raise UserError(
            "has no method `scores`, which is the method that training calls.",
            "Rename its `forward` to `scores`.",
        )
    network, windows = _copy_of(original), _windows_for(original, 3)
    try_training_step(network, windows)
    _try_answers(network.eval(), rounds=1)
    try_last_step(network, windows[1:2])
    # Building a large network takes long, so that is left out where it can show nothing.
    before, after = _outside_state_dict(original), _outside_state_dict(network)
    if not all(isinstance(one, int | float) for one in (*before, *after)) or before != after:
        _try_state_dict(network, anew())


def _try_fit(original: Decoder, anew: Callable[[], Decoder], trainer: Trainer) -> bool:
    """Check a model that is not a network, and return whether the check was conclusive."""
    decoder, layout = _copy_of(original), original.layout
    if decoder.takes_recipe:  # its fit is a whole training
        return False
    if isinstance(decoder, SklearnPipeline):
        decoder.skip_search()
    n_each = max(_TRIALS_TO_FIT, decoder.min_trials_per_class)
    trials = made_up_trials(layout, n_each * (layout.n_outputs if layout.goal == "classes" else 2))
    rows = np.arange(len(trials))
    fit = partial(decoder.fit_splits, trials, [Split(rows, seed=0)], trainer)
    try:
        fits = fit()
    except Exception as error:  # it may need more trials, a real signal or other people
        raise_unless_damage(error)
        return False
    fitted = fits.fits[0].decoder
    scores = _try_answers(fitted, _ROUNDS)
    if not isinstance(fitted, SklearnPipeline):  # whose scores and fit are our own doing
        if isinstance(fitted, ClosedFormDecoder) and differ(
            score_rows(fitted, trials, rows[:3], fits.shared),
            scores_of(fitted, torch.tensor(trials.windows[:3])),
            _IN_ANOTHER_SHAPE,
        ):
            raise UserError(
                "gives a trial different scores from the output of `prepare` than from its window.",
                "`score` must equal `forward`, and `prepare` must not mix trials.",
            )
        if differ(scores, scores_of(fit().fits[0].decoder, _windows_for(fitted, 3))):
            raise UserError(
                "learns a different model each time from the same trials and seed.",
                "Draw random numbers from `np.random.default_rng(split.seed)`, and never from a "
                "global generator.",
            )
    if fitted.savable:
        _try_state_dict(fitted, anew())
    return bool((scores != scores[0]).any())


def _try_answers(decoder: Decoder, rounds: int) -> Tensor:
    """Check a decoder in eval mode, and return its scores for the first three made-up windows."""
    windows = _windows_for(decoder, _WINDOWS * rounds)
    first, *_ = (_try_round(decoder, own[:3], own[3:]) for own in windows.split(_WINDOWS))
    sums_to_one = (first >= 0).all() and (first.sum(dim=1) - 1).abs().max() < 1e-4
    # A pipeline that gives only labels has scores of 0 and 1.
    if sums_to_one and decoder.layout.n_outputs > 1 and not isinstance(decoder, SklearnPipeline):
        raise UserError(*PROBABILITIES[decoder.layout.goal])
    return first


def _try_round(decoder: Decoder, windows: Tensor, others: Tensor) -> Tensor:
    """Check that a window gets the same scores in this batch, in another batch and alone."""
    generator, scores = torch.get_rng_state(), scores_of(decoder, windows)
    # A slight dropout often spares one window, so a model that has drawn anything is asked again.
    for _ in range(0 if torch.equal(generator, torch.get_rng_state()) else _ROUNDS):
        if differ(scores, scores_of(decoder, windows)):
            raise _why_it_differs(decoder, windows, scores)
    louder = others * torch.linspace(1.5, 3, others.shape[1])[:, None] + others[..., :1]
    among_others = scores_of(decoder, torch.stack([louder[0], windows[1], louder[1]]))
    if differ(scores, among_others[1], row=1):
        raise _why_it_differs(decoder, windows, scores)
    remedy = (
        "The model must accept any number of windows. Note that `squeeze()` without a dimension "
        "drops the batch axis when there is one window."
    )
    if differ(scores, scores_of(decoder, windows[1:2], remedy)[0], _IN_ANOTHER_SHAPE, row=1):
        raise _why_it_differs(decoder, windows, scores)
    return scores


def _why_it_differs(decoder: Decoder, windows: Tensor, before: Tensor) -> UserError:
    """Return the error that names the cause: randomness, internal state or the batch."""
    answers = []
    for seed in range(2 * _ROUNDS):
        with seeded(seed):
            answers.append(scores_of(_copy_or_itself(decoder), windows))
    if any(differ(answers[0], other) for other in answers[1:]):
        return UserError(
            "is random in eval mode: it gives the same window different scores each time.",
            "Use nn.Dropout, or pass `training=self.training` to a functional dropout, and add "
            "noise only `if self.training`.",
        )
    if differ(before, answers[0]):
        return UserError(
            "changes its state while it predicts in eval mode, so it would learn from the test "
            "trials.",
            "Update its state only `if self.training`, and start a recurrent layer afresh for "
            "each window.",
        )
    return UserError("gives a window scores that depend on the rest of its batch.", _BY_ITSELF)


def _try_state_dict(decoder: Decoder, fresh: Decoder) -> None:
    with refused_as("cannot be restored from its own `state_dict`", _IN_STATE_DICT):
        fresh.restore(decoder.state_dict())
        restored = fresh.eval()(_windows_for(decoder, 3))
    if differ(decoder(_windows_for(decoder, 3)), restored):
        raise UserError(
            "gives different scores once it is restored from its `state_dict`.", _IN_STATE_DICT
        )


def _outside_state_dict(network: Network) -> list[object]:
    """Return the numbers, arrays and layers that it holds and its `state_dict` lacks."""
    saved, usual = network.state_dict(), vars(nn.BatchNorm1d(1))
    held: list[object] = []
    for path, layer in network.named_modules():
        if layer is network or not _is_ours(layer):
            buffers = layer.named_buffers(path, recurse=False)
            held += [buffer for name, buffer in buffers if name not in saved]
            held += [value for name, value in vars(layer).items() if name not in usual]
    held += [item for one in held if isinstance(one, list | tuple) for item in one]
    held += [item for one in held if isinstance(one, dict) for item in one.values()]
    kinds = int | float | Tensor | np.ndarray | nn.Module
    return [one for one in held if isinstance(one, kinds) and not isinstance(one, nn.Parameter)]


def _built_anew(decoder: Decoder, path: str) -> Decoder:
    """Return one part of the decoder as another seed builds it, or else a copy of that part."""
    if _design(decoder) is None:
        return _copy_of(cast(Decoder, decoder.get_submodule(path)))
    with seeded(2**31 - 1):
        return cast(Decoder, decoder.config.build(decoder.layout).get_submodule(path))


def _copy_of(decoder: Part) -> Part:
    remedy = (
        "Each fit starts from a `copy.deepcopy` of the model. Do not store an open file, a lock "
        "or a generator in the model, or a tensor that was computed from its weights."
    )
    scripted = [layer for layer in decoder.modules() if isinstance(layer, torch.jit.ScriptModule)]
    with refused_as("cannot be copied", remedy):
        if any(weight.requires_grad for layer in scripted for weight in layer.parameters()):
            raise UserError("a copy of TorchScript cannot be trained.", "Give the plain module.")
        return copy.deepcopy(decoder).cpu()


def _copy_or_itself(decoder: Decoder) -> Decoder:
    """Return a copy, or the decoder itself if a tensor from its training step prevents that."""
    with suppress(UserError):
        return _copy_of(decoder)
    return decoder


def _windows_for(decoder: Decoder, count: int) -> Tensor:
    return torch.tensor(made_up_trials(decoder.layout, _WINDOWS * _ROUNDS).windows[:count])
