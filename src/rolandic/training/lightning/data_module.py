"""Trials as a LightningDataModule."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import mne
import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, Subset

from rolandic.common.arrays import Indices
from rolandic.common.errors import UserError
from rolandic.data.layout import Layout
from rolandic.data.trials import Trials
from rolandic.data.windows import SharedFrames, Windows
from rolandic.models.decoder import Split
from rolandic.models.network import Network
from rolandic.models.networks.devices import sent
from rolandic.models.recipe import Recipe
from rolandic.training.batches import Batches, in_order, owners, set_aside
from rolandic.training.filtered_trials import FilteredTrials, FramedTrials, LazyBatch, filtered_once


@dataclass
class TrialBatch:
    """A batch of trials with their subjects and sessions. It unpacks as `(windows, targets)`.

    Lightning moves all its tensors to the device.
    """

    windows: Tensor
    targets: Tensor
    subjects: Tensor  # int64 (batch,), counted from 0 in the order of the trials
    sessions: Tensor  # likewise; no two subjects share a number

    def __len__(self) -> int:
        return 2

    def __getitem__(self, index: Any) -> Any:
        return (self.windows, self.targets)[index]

    def __iter__(self) -> Iterator[Tensor]:
        return iter((self.windows, self.targets))


class _Batches(Dataset[Any]):
    """Indexed by a whole batch of rows at once, which is read only then."""

    def __init__(self, trials: Trials, parts: Sequence[str] | None) -> None:
        self.trials, self.parts = trials, parts
        self.owners = torch.tensor(owners(trials, np.arange(len(trials))))
        self.on_device: FilteredTrials | None = None

    def __len__(self) -> int:
        return len(self.trials)

    def __getitem__(self, rows: int | Indices) -> Any:
        if self.on_device is not None and isinstance(rows, np.ndarray):
            return self._from_device(self.on_device, rows)
        batch = np.atleast_1d(rows)
        windows = torch.from_numpy(self.trials.windows[batch])
        kind = torch.int64 if self.trials.layout.goal == "classes" else torch.float32
        targets = torch.tensor(self.trials.targets[batch], dtype=kind)
        if not np.ndim(rows):
            return windows[0], targets[0]
        whole = TrialBatch(windows, targets, *(numbers[batch] for numbers in self.owners))
        return tuple(getattr(whole, part) for part in self.parts) if self.parts else whole

    def _from_device(self, trials: FilteredTrials, rows: Indices) -> Any:
        if not self.parts:
            return LazyBatch(trials, rows)
        subjects, sessions = trials.owners[:, rows]
        known = {"targets": trials.targets[rows], "subjects": subjects, "sessions": sessions}
        return tuple(
            sent(known[part], trials.device) if part in known else trials.windows(rows)
            for part in self.parts
        )


class TrialsDataModule(pl.LightningDataModule):
    """Trials in batches `(windows, targets)`, with a validation part set aside.

    `windows` is float32 `(batch, n_chans, n_times)` in microvolts. For classes, `targets` is int64
    `(batch,)` and indexes `layout.outputs`. For coordinates, it is float32 `(batch, n_outputs)`. A
    batch also has the attributes `subjects` and `sessions`, which give each trial's subject and
    session as a number. No training trial shares a sample with a validation trial.

    Parameters
    ----------
    trials : Trials
        The trials. `from_epochs` makes them from MNE epochs.
    batch_size : int
        The number of trials in a batch, on each device.
    validation_share : float
        The share of the trials in the validation set. That set is stratified for classes, and is
        the last block for coordinates. With 0 there is no validation set.
    seed : int
        The seed for the validation set and for the order of the batches.
    split : Split, optional
        The rows to use. The default is all rows.
    num_workers : int
        The number of processes that read batches ahead, as in torch's `DataLoader`.
    batch : list of str, optional
        If this is given, each batch is a plain tuple of these parts. Choose from `windows`,
        `targets`, `subjects` and `sessions`.
    """

    def __init__(
        self,
        trials: Trials,
        *,
        batch_size: int = 16,
        validation_share: float = 0.2,
        seed: int = 0,
        split: Split | None = None,
        num_workers: int = 0,
        batch: Sequence[str] | None = None,
    ) -> None:
        super().__init__()
        if not (0 <= validation_share < 1 and batch_size >= 1):
            raise UserError(
                f"batch_size is {batch_size} and validation_share is {validation_share}.",
                "Give a batch_size of at least 1, and a share from 0 to below 1.",
            )
        self.trials, self.num_workers = trials, num_workers
        self._dataset = _Batches(trials, batch and Recipe.parse({"batch": batch}, "").batch)
        self.split = split or Split(np.arange(len(trials)), seed)
        self.training_rows, self.validation_rows = set_aside(trials, self.split, validation_share)
        self.batches = Batches(trials, self.training_rows, batch_size, self.split.seed)
        self.filtered: FilteredTrials | None = None  # during a network's fit
        self.filtered_unlabelled: FilteredTrials | None = None

    @classmethod
    def from_epochs(
        cls, epochs: mne.BaseEpochs, targets: Sequence[Any] | None = None, **options: Any
    ) -> Self:
        """Return a data module of the EEG and ECoG channels of `epochs`, after the usual checks.

        Parameters
        ----------
        epochs : mne.Epochs
            The epochs. Their `event_id` names the classes, and a `subject` column of their metadata
            is kept.
        targets : array, optional
            Class labels `(n_epochs,)` or coordinates `(n_epochs, n_outputs)`, in place of events.
        **options
            The keywords of the class, such as `batch_size` and `validation_share`.
        """
        from rolandic.data.preprocessing.epochs import trials_from_epochs

        return cls(trials_from_epochs(epochs, targets), **options)

    @property
    def layout(self) -> Layout:
        """The channels, rate, length and outputs that a decoder of these trials is built for."""
        return self.trials.layout

    @property
    def batch_size(self) -> int:
        return self.batches.size

    @batch_size.setter
    def batch_size(self, size: int) -> None:
        self.batches.size = size

    def train_dataloader(self) -> DataLoader[Any]:
        if self.trainer is not None:
            self.batches.num_replicas = self.trainer.world_size
            self.batches.rank = self.trainer.global_rank
        return self._loader(self.batches)

    def val_dataloader(self) -> Any:
        """Return the validation loader. Every process reads all of it, so that all stop alike."""
        return self.loader_of(self.validation_rows) if len(self.validation_rows) else []

    def loader_of(self, rows: Indices) -> DataLoader[Any]:
        """Return a loader of these rows, in their order."""
        return self._loader(_InOrder(in_order(rows, self.batch_size)))

    def join_validation(self) -> None:
        """Train on the validation trials too, as the second of two stages does."""
        self.batches.rows = np.sort(self.split.train)

    def filter_for(self, network: Network, device: torch.device, *, framed: bool = False) -> None:
        """Keep the trials on the device as this network reads them, until its fit ends."""
        if self._dataset.parts or self.num_workers:
            # Plain tuples must hold raw windows, and workers have no access to the device.
            self._keep(None, network, device)
            self._dataset.on_device = None
        elif framed:
            self._keep(network.shared_frames(self.trials), network, device)
        else:
            self._keep(filtered_once(self.trials.windows, network.own_filter), network, device)

    def teardown(self, stage: str) -> None:
        self.filtered = self.filtered_unlabelled = self._dataset.on_device = None

    def on_exception(self, exception: BaseException) -> None:
        TrialsDataModule.teardown(self, "fit")

    def state_dict(self) -> dict[str, Any]:
        return {"order": self.batches.state()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.batches.resume(state_dict["order"])

    def _keep(self, filtered: Windows | None, network: Network, device: torch.device) -> None:
        kind = FramedTrials if isinstance(filtered, SharedFrames) else FilteredTrials
        self.filtered = kind(self.trials, filtered, network, device)
        self._dataset.on_device = self.filtered
        if others := self.split.unlabelled:
            theirs = filtered_once(others.windows, network.own_filter)
            self.filtered_unlabelled = FilteredTrials(others, theirs, network, device)

    def _loader(self, sampler: Any) -> DataLoader[Any]:
        dataset: Dataset[Any] = self._dataset
        if getattr(self.trainer, "overfit_batches", 0):
            # Lightning would put a sampler of single trials in the place of ours.
            dataset, sampler = Subset(dataset, list(copy.deepcopy(sampler))), None
        # With a generator of its own, a loader leaves the one that dropout draws from alone.
        return DataLoader(
            dataset,
            batch_size=None,
            sampler=sampler,
            collate_fn=_as_it_is,
            num_workers=self.num_workers,
            generator=torch.Generator(),
        )


class FoldDataModule(TrialsDataModule):
    """One fit's trials under our own Trainer, which has filtered them once for all fits.

    A LightningModule with steps of its own gets them as they are kept: filtered, with standardised
    targets.
    """

    def __init__(
        self, trials: Trials, filtered: Windows | None, network: Network, **options: Any
    ) -> None:
        super().__init__(trials, **options)
        self._filtered_windows, self._network = filtered, network

    def setup(self, stage: str) -> None:
        assert self.trainer is not None
        self._keep(self._filtered_windows, self._network, self.trainer.strategy.root_device)

    def filter_for(self, network: Network, device: torch.device, *, framed: bool = False) -> None:
        """Do nothing, because `setup` has already filtered the trials."""


def _as_it_is(batch: Any) -> Any:
    """Return the batch unchanged. torch's default would turn a tuple into a list."""
    return batch


class _InOrder(torch.utils.data.DistributedSampler[Indices]):
    """Yields fixed batches. Lightning does not replace a sampler of this base class."""

    def __init__(self, batches: list[Indices]) -> None:
        super().__init__(batches, num_replicas=1, rank=0, shuffle=False)  # type: ignore[arg-type]
        self._batches = batches

    def __iter__(self) -> Any:
        return iter(self._batches)
