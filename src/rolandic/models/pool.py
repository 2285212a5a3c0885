"""The pool of other subjects that a model may pretrain on, and a cache of base models."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Self, TypeVar

from rolandic.common.threads import available_cores
from rolandic.data.trials import Trials

Learned = TypeVar("Learned")


class Group(NamedTuple):
    """Subjects who share one base model, because pretraining for each would take too long."""

    number: int
    sources: tuple[str, ...]  # the subjects outside the group, whom its base learns from


@dataclass(frozen=True)
class Pool:
    """Other subjects' trials, for a model that `uses_pool`."""

    subjects: tuple[str, ...]  # all of the run's subjects, in order
    target: str | None  # the one among them who is being scored, and whom `load` refuses
    load: Callable[[str], Trials]
    seed: int
    memo: dict[Hashable, Any] = field(default_factory=dict)  # shared by pools of the same data
    # Only for the bases of other groups, which are learned beside the target's.
    load_target: Callable[[str], Trials] | None = None

    def others(self) -> Iterator[Trials]:
        """Yield the trials of each subject but the target, one subject at a time."""
        return (self.load(subject) for subject in self.subjects if subject != self.target)

    def group(self, n_groups: int, subject: str | None) -> Group:
        if subject not in self.subjects:
            return Group(n_groups, self.subjects)
        number = self.subjects.index(subject) % n_groups
        others = tuple(name for at, name in enumerate(self.subjects) if at % n_groups != number)
        return Group(number, others)

    def shared_base(
        self,
        key: Hashable,
        n_groups: int,
        learn: Callable[[Self, Sequence[Group]], Sequence[Learned]],
    ) -> Learned | None:
        """Return the base model of the target's group, or None if the pool has nobody else.

        `key` identifies everything that a base model depends on, apart from the data and the seed.
        Pretraining one base model uses one core, so `learn` is also asked for the base models of
        the next groups. Those groups may learn from the target, so `learn` gets a pool that can
        load the target.
        """
        if not (own := self.group(n_groups, self.target)).sources:
            return None

        def place(group: Group) -> Hashable:
            return "base", key, group.sources, self.seed

        if place(own) not in self.memo:
            groups = [own]
            if self.load_target is not None and self.target in self.subjects:
                later = self.subjects[self.subjects.index(self.target) :]
                groups = list(dict.fromkeys(self.group(n_groups, name) for name in later))
            groups = [one for one in groups if place(one) not in self.memo][: available_cores()]
            self.memo.update(zip(map(place, groups), learn(self._whole(), groups), strict=True))
        base: Learned = self.memo[place(own)]
        return base

    def sources(self, groups: Sequence[Group]) -> list[str]:
        """Return everyone whom one of these groups learns from, in the pool's order."""
        return [name for name in self.subjects if any(name in one.sources for one in groups)]

    def summary(self, subject: str, key: Hashable, make: Callable[[Trials], Learned]) -> Learned:
        """Return `make(trials)` for a subject, computed once for each `key`."""
        if (place := ("summary", key, subject)) not in self.memo or subject == self.target:
            self.memo[place] = make(self.load(subject))
        summary: Learned = self.memo[place]
        return summary

    def seen_through(self, key: Hashable, view: Callable[[Self, str], Trials]) -> Self:
        """Return the same pool with each subject's trials as `view` gives them."""
        return replace(
            self,
            load=partial(view, self),
            load_target=self.load_target and partial(view, self._whole()),
            memo=self.memo.setdefault(("view", key), {}),
        )

    def _whole(self) -> Self:
        def load(subject: str) -> Trials:
            is_target = subject == self.target
            return (self.load_target if is_target and self.load_target else self.load)(subject)

        return replace(self, target=None, load=load)
