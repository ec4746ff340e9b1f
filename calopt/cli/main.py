"""The `calopt` command, and what its failures look like."""

from __future__ import annotations

import io
import logging
import sys
import threading
import warnings
from typing import Any, NoReturn

import click
from tqdm import tqdm

from calopt import progress
from calopt.cli.demo import demo
from calopt.cli.drawing import draw
from calopt.cli.flags import BAD_INPUT
from calopt.cli.jobs import estimate, run
from calopt.cli.planning import allocate, stratify
from calopt.cli.printing import in_syntax_of, show
from calopt.cli.targets import targets
from calopt.cli.weighting import calibrate, check, compare, volunteers
from calopt.convex.kernel import IN_USE
from calopt.errors import CaloptError, ConvergenceError, InfeasibleError
from calopt.guesses import listening
from calopt.version import __version__

_STATUS: dict[type[CaloptError], int] = {InfeasibleError: 3, ConvergenceError: 4}


_WANTS_JSON = "calopt.json"


class _Commands(click.Group):
    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        ctx.meta[_WANTS_JSON] = "--json" in args  # before any flag can be refused
        return super().resolve_command(ctx, args)

    def invoke(self, ctx: click.Context) -> object:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="replace")  # a label that the terminal cannot show
        messages, bar, level = _Messages(self, ctx), _Bar(), progress.LOG.level
        logging.getLogger("calopt").addHandler(messages)
        if sys.stderr.isatty():
            progress.LOG.addHandler(bar)
            progress.LOG.setLevel(logging.DEBUG)
            bar.start()
        try:
            with listening("log"), warnings.catch_warnings():
                # It warns of styles and extensions, which play no part in reading values.
                warnings.filterwarnings("ignore", module="openpyxl")
                return super().invoke(ctx)
        except CaloptError as error:
            bar.finish()
            message = messages.show(f"Error: {error}").removeprefix("Error: ")
            status = next((x for kind, x in _STATUS.items() if isinstance(error, kind)), BAD_INPUT)
            if ctx.meta.get(_WANTS_JSON):
                tables = {k: x for k, x in vars(error).items() if x is not None and k[0] != "_"}
                show(True, {"error": message, "status": status, **tables})
            ctx.exit(status)
        except click.UsageError as error:
            if ctx.meta.get(_WANTS_JSON):
                show(True, {"error": error.format_message(), "status": error.exit_code})
            raise
        finally:
            bar.finish()
            logging.getLogger("calopt").removeHandler(messages)
            progress.LOG.removeHandler(bar)
            progress.LOG.setLevel(level)


class _Messages(logging.Handler):
    """Shows the library's warnings and errors on standard error."""

    def __init__(self, group: click.Group, ctx: click.Context) -> None:
        super().__init__(logging.WARNING)
        self._group, self._ctx = group, ctx

    def emit(self, record: logging.LogRecord) -> None:
        self.show(f"Note: {record.getMessage()}")

    def show(self, message: str) -> str:
        message = in_syntax_of(self._group.commands[self._ctx.invoked_subcommand or ""], message)
        click.echo(message, err=True)
        return message


class _Bar(logging.Handler):
    """Shows the progress of work that lasts more than a second. Its clock runs while one item does."""

    def __init__(self) -> None:
        super().__init__()
        self._bars: dict[str, tqdm[NoReturn]] = {}
        self._ended = threading.Event()

    def start(self) -> None:
        threading.Thread(target=self._tick, daemon=True).start()

    def _tick(self) -> None:
        while not self._ended.wait(0.5):
            self.acquire()
            for bar in self._bars.values():
                bar.update(0)
            self.release()

    def emit(self, record: logging.LogRecord) -> None:
        arguments: Any = record.args
        what, done, total = arguments
        if what not in self._bars:
            self._bars[what] = tqdm(desc=what, total=total, delay=1, leave=False, miniters=0)
        self._bars[what].update(done - self._bars[what].n)
        if done == total:
            self._bars.pop(what).close()

    def finish(self) -> None:
        self._ended.set()
        self.acquire()
        while self._bars:
            self._bars.popitem()[1].close()
        self.release()


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(
    __version__, prog_name="calopt", message=f"%(prog)s, version %(version)s\nRow loops: {IN_USE}"
)
def main() -> None:
    """Survey calibration and sample allocation.

    Exit status: 0 done, 2 bad input, 3 no solution exists, 4 not converged.
    """


for _command in (
    stratify,
    allocate,
    calibrate,
    check,
    compare,
    demo,
    draw,
    estimate,
    run,
    targets,
    volunteers,
):
    main.add_command(_command)
