"""What the commands print: progress, notes and tables. Users' text is never read as markup."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from time import monotonic

import pandas as pd
from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table

from estimator import parallel

QUIET_S = 20
"""Where there is no terminal, a long stage prints a line this often."""

COMPILING = "Compiling the numerical kernels. They are kept, so later runs start sooner."


def console(stderr: bool = False) -> Console:
    made = Console(stderr=stderr, markup=False, highlight=False, emoji=False, soft_wrap=True)
    if not made.is_terminal:
        made.width = 160
    return made


def say(lines: Iterable[str]) -> None:
    for line in lines:
        console().print(line)


def show(frame: pd.DataFrame, headings: dict[str, str] | None = None) -> None:
    """Print a table; ``headings`` picks its columns and names them."""
    headings = headings or {name: name for name in frame.columns}
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for name, heading in headings.items():
        numeric = pd.api.types.is_numeric_dtype(frame[name])
        table.add_column(heading, justify="right" if numeric else "left", overflow="fold")
    for row in frame[list(headings)].itertuples(index=False):
        table.add_row(*map(_cell, row))
    console().print(table, soft_wrap=False)


def _cell(value: object) -> str:
    if isinstance(value, float):
        return "-" if pd.isna(value) else f"{value:.2f}" if abs(value) >= 1 else f"{value:.3g}"
    return str(value)


@contextmanager
def progress_bars() -> Iterator[parallel.Progress]:
    """A bar for the present stage on a terminal; elsewhere, plain lines."""
    errors = console(stderr=True)
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
    )
    current, printed = "", monotonic()
    with Progress(*columns, console=errors, transient=True, disable=not errors.is_terminal) as bars:
        task = bars.add_task("reading the inputs", total=None)

        def report(stage: str, done: int, total: int) -> None:
            nonlocal current, printed
            if stage != current:
                bars.reset(task, description=stage, total=total)
            bars.update(task, completed=done)
            if not errors.is_terminal and (stage != current or monotonic() - printed > QUIET_S):
                errors.print(f"{stage} ({done}/{total})")
                printed = monotonic()
            current = stage

        with _when_compiling(lambda: errors.print(COMPILING)):
            yield report


@contextmanager
def _when_compiling(tell: Callable[[], None]) -> Iterator[None]:
    """Call ``tell`` once, when numba first has to compile a kernel that is not in its cache."""
    from numba.core import event  # slow to import, and `dsse --help` has no use for it

    class Listener(event.Listener):
        told = False

        def on_start(self, _: event.Event) -> None:
            if not self.told:
                self.told = True
                tell()

        def on_end(self, _: event.Event) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield
