"""The `calopt` command, and what its failures look like."""

from __future__ import annotations

import io
import logging
import re
import sys
from typing import Any

import click

from calopt import __version__
from calopt.cli.calibrate import calibrate
from calopt.cli.demo import demo
from calopt.cli.planning import allocate, draw
from calopt.errors import CaloptError, ConvergenceError, InfeasibleError

_STATUS: dict[type[CaloptError], int] = {InfeasibleError: 3, ConvergenceError: 4}
_BAD_INPUT = 2


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="replace")  # a label that the terminal cannot show
        messages = _Messages(self, ctx)
        logging.getLogger("calopt").addHandler(messages)
        try:
            return super().invoke(ctx)
        except CaloptError as error:
            messages.show(f"Error: {error}")
            ctx.exit(_STATUS.get(type(error), _BAD_INPUT))
        finally:
            logging.getLogger("calopt").removeHandler(messages)


class _Messages(logging.Handler):
    """Shows the library's warnings and errors on standard error."""

    def __init__(self, group: click.Group, ctx: click.Context) -> None:
        super().__init__(logging.WARNING)
        self._group, self._ctx = group, ctx

    def emit(self, record: logging.LogRecord) -> None:
        self.show(f"Note: {record.getMessage()}")

    def show(self, message: str) -> None:
        command = self._group.commands[self._ctx.invoked_subcommand or ""]
        click.echo(_with_flags(message, command), err=True)


def _with_flags(message: str, command: click.Command) -> str:
    """The library's message, with its options spelt as the flags of this command."""
    for option in command.params:
        if isinstance(option, click.Option):
            flag = option.opts[0]
            name = flag.removeprefix("--").replace("-", "_")
            message = re.sub(rf"(?<![\w'-]){name}=True|`{name}`", flag, message)
            message = re.sub(rf"(?<![\w'-]){name}=", f"{flag} ", message)
            if "_" in name:
                message = re.sub(rf"(?<![\w'-]){name}\b", flag, message)
    return message


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="calopt")
def main() -> None:
    """Survey calibration and sample allocation.

    Exit status: 0 done, 2 bad input, 3 no solution exists, 4 not converged.
    """


for _command in (allocate, calibrate, demo, draw):
    main.add_command(_command)
