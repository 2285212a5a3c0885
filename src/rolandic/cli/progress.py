"""A progress bar on a terminal, and a line for each finished unit in a log."""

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

    def begin(self, stage: str, total: int) -> None:
        self.bar.reset(self.task, total=total, description=stage, status="")
        self.bar.start()
        if self.bar.disable:
            messages.print(f"{stage.capitalize()} {total} unit(s)...")

    def working(self, status: str) -> None:
        self.bar.update(self.task, status=status)

    def advance(self, finished: str = "") -> None:
        self.bar.advance(self.task)
        if finished and self.bar.disable:
            task = self.bar.tasks[0]
            messages.print(f"[{task.completed:.0f}/{task.total:.0f}] {finished}", soft_wrap=True)

    def end(self) -> None:
        if not self.bar.disable:
            self.bar.stop()
