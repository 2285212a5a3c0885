"""Show a run's progress in the terminal: a bar, the time left and a leaderboard."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

from rich import box
from rich import progress as bars
from rich.console import RenderableType
from rich.constrain import Constrain
from rich.table import Column, Table
from rich.text import Text

from rolandic.cli.console import can_redraw, messages
from rolandic.results.standings import Leaderboard, Standings
from rolandic.results.statistics.verdict import counted
from rolandic.workflows.executor import RunProgress

_MOST_LEADERBOARDS, _MOST_PLACES = 3, 12
_SECONDS_BETWEEN_LINES, _SECONDS_BETWEEN_BOARDS = 30, 120


class _Bar(bars.Progress):
    """A progress bar under the leaderboards, which are drawn anew at each refresh."""

    standings: Standings | None = None

    def get_renderables(self) -> Iterator[RenderableType]:
        boards = self.standings.leaderboards[-_MOST_LEADERBOARDS:] if self.standings else []
        for board in boards:
            room = (messages.height - 4) // len(boards) - 4
            yield _leaderboard(board, min(max(room, 1), _MOST_PLACES))
        # A full last line would wrap at the terminal's ^C, and leave a line behind.
        yield Constrain(self.make_tasks_table(self.tasks), messages.width - 3)


class _TimeLeft(bars.ProgressColumn):
    def render(self, task: bars.Task) -> Text:
        return Text(_time_left(task.fields["standings"]), style="progress.remaining")


class TerminalProgress(RunProgress):
    """On a terminal it draws a bar and leaderboards. Elsewhere it writes lines for a log."""

    def __init__(self) -> None:
        status = Column(ratio=1, no_wrap=True, overflow="ellipsis")
        self.bar = _Bar(
            bars.TextColumn("{task.description}"),
            bars.BarColumn(16),
            bars.TaskProgressColumn("{task.completed:.0f}/{task.total:.0f}"),
            bars.TimeElapsedColumn(),
            _TimeLeft(Column(no_wrap=True)),
            bars.TextColumn("{task.fields[status]}", markup=False, table_column=status),
            console=messages,
            expand=True,
            transient=True,
            refresh_per_second=4,
            disable=not can_redraw(messages),
        )
        self.task = self.bar.add_task("", status="", standings=None)
        self._printed_at = self._ranked_at = time.monotonic()

    @contextmanager
    def stage(
        self, name: str, total: int | None, standings: Standings | None = None
    ) -> Iterator[None]:
        self.bar.remove_task(self.task)
        self.task = self.bar.add_task(name, total=total, status="", standings=standings)
        self.bar.standings = standings
        if self.bar.disable and total:
            messages.print(f"{name.capitalize()} {counted(total, 'unit')}...")
        with nullcontext() if self.bar.disable else self.bar:
            yield

    def working(self, status: str) -> None:
        self.bar.update(self.task, status=status)
        if self.bar.disable and time.monotonic() > self._printed_at + _SECONDS_BETWEEN_LINES:
            self._print(status)

    def advance(self, finished: str = "") -> None:
        self.bar.advance(self.task)
        if not (finished and self.bar.disable):
            return
        task, standings = self.bar.tasks[0], self.bar.standings
        left = "" if task.finished else _time_left(standings)
        self._print(f"[{task.completed:.0f}/{task.total:.0f}] {finished}{left and f'; {left}'}")
        if standings and left and time.monotonic() > self._ranked_at + _SECONDS_BETWEEN_BOARDS:
            for board in standings.leaderboards:
                messages.print(_leaderboard(board, _MOST_PLACES))
            self._ranked_at = time.monotonic()

    def _print(self, line: str) -> None:
        messages.print(line, soft_wrap=True)
        self._printed_at = time.monotonic()


def _time_left(standings: Standings | None) -> str:
    if standings is None or (seconds := standings.seconds_left()) is None:
        return ""
    if seconds < 90:
        return f"about {max(5, 5 * round(seconds / 5))} s left"
    hours, minutes = divmod(round(seconds / 60), 60)
    return f"about {hours} h {minutes} min left" if hours else f"about {minutes} min left"


def _leaderboard(board: Leaderboard, room: int) -> Table:
    """Return the table of the top ranks. Each model's best setting is kept, so baselines show."""
    ranked = list(enumerate(board.places, 1))
    best_of_models = {place.pipeline.split(":")[0]: rank for rank, place in reversed(ranked)}
    by_need = sorted(ranked, key=lambda one: one[0] not in best_of_models.values())
    simulated = " (simulated data)" if board.simulated else ""
    basis = "each on the subjects that it has finished"
    if board.subjects:
        basis = f"on the {counted(board.subjects, 'subject')} finished by every model"
    table = Table(
        Column("", justify="right", no_wrap=True),
        Column(board.metric, justify="right", no_wrap=True),
        Column("subjects done", justify="right", no_wrap=True),
        Column("pipeline", ratio=1, no_wrap=True, overflow="ellipsis"),
        title=Text(f"{board.dataset}{simulated}, {basis}"),
        title_justify="left",
        box=box.SIMPLE_HEAD,
        show_edge=False,
        expand=True,
    )
    for rank, place in sorted(by_need[:room]):
        cells = str(rank), f"{place.score:.3f}", str(place.finished), place.pipeline
        table.add_row(*map(Text, cells), style="bold" if rank == 1 else None)
    return table
