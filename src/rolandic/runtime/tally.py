"""Accuracy against chance, counted trial by trial."""

import numpy as np

from rolandic.evaluation.metrics import chance_accuracy


class Tally:
    def __init__(self, classes: tuple[str, ...]) -> None:
        self._classes = classes
        self._truth: list[int] = []
        self.hits = 0

    def add(self, label: str, prediction: str) -> None:
        self._truth.append(self._classes.index(label))
        self.hits += label == prediction

    @property
    def trials(self) -> int:
        return len(self._truth)

    @property
    def accuracy(self) -> float:
        return self.hits / self.trials

    @property
    def chance(self) -> float:
        """Return the accuracy that guessing exceeds at most 5 % of the time."""
        return chance_accuracy(np.array(self._truth))

    def __str__(self) -> str:
        return (
            f"accuracy {self.accuracy:.1%} ({self.hits} of {self.trials} trials); "
            f"chance reaches {self.chance:.1%}"
        )
