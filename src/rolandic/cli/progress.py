"""A progress bar on a terminal, and a line for each finished unit in a log."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

from rich import progress as bars

from rolandic.cli.console import messages
from rolandic.workflows.jobs import Progress


class TerminalProgress(Progress):
    def __init__(self) -> None:
        self.bar = bars.Progress(
            bars.TextColumn("{task.description}"),
            bars.BarColumn(24),
            bars.MofNCompleteColumn(),
            bars.TimeElapsedColumn(),
            bars.TextColumn("{task.fields[status]}", markup=False),
            console=messages,
            transient=True,
            refresh_per_second=4,
            disable=not messages.is_terminal,
        )
        self.task = self.bar.add_task("", status="")

    @contextmanager
    def stage(self, name: str, total: int) -> Iterator[None]:
        self.bar.reset(self.task, total=total, description=name, status="")
        if self.bar.disable:
            messages.print(f"{name.capitalize()} {total} unit(s)...")
        with nullcontext() if self.bar.disable else self.bar:
            yield

    def working(self, status: str) -> None:
        self.bar.update(self.task, status=status)

    def advance(self, finished: str = "") -> None:
        self.bar.advance(self.task)
        if finished and self.bar.disable:
            task = self.bar.tasks[0]
            messages.print(f"[{task.completed:.0f}/{task.total:.0f}] {finished}", soft_wrap=True)
