"""The `qsmc` command. Its modules import only click until a command runs."""

import logging
import os
import sys
import threading
from collections.abc import Sequence
from importlib import import_module
from typing import NoReturn

import click

from qsmc import __version__
from qsmc.errors import Interrupted, QsmcError, unknown

COMMAND_MODULES = {
    "models": "compute",
    "solve": "compute",
    "simulate": "compute",
    "run": "compute",
    "show": "analyse",
    "compare": "analyse",
    "status": "analyse",
    "plot": "analyse",
    "export": "analyse",
    "picture": "compute",
    "scaling": "analyse",
    "threshold": "compute",
    "spreading": "analyse",
    "submit": "cluster",
    "merge": "cluster",
}
"""Each command, in the order of the help, and its module."""

BAD_INPUT, STOPPED = 2, 3


class Commands(click.Group):
    """Loads a command's module when the command is wanted."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMAND_MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command:
        if cmd_name not in COMMAND_MODULES:
            raise unknown("command", cmd_name, COMMAND_MODULES)
        return getattr(import_module(f"qsmc.cli.{COMMAND_MODULES[cmd_name]}"), cmd_name)


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="qsmc")
def commands() -> None:
    """Quasi-stationary distributions of Markov processes that die out.

    Exit codes: 0 done, 1 compare found a disagreement, 2 bad input or another error, 3 stopped
    early and can be resumed.
    """


class Notes(logging.Handler):
    """Prints what the library has to say on standard error."""

    def emit(self, record: logging.LogRecord) -> None:
        click.echo(_one_line(record.getMessage()), err=True)


def exit_code(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and turn each expected failure into one line."""
    log, notes = logging.getLogger("qsmc"), Notes()
    level = log.level
    log.addHandler(notes)
    log.setLevel(logging.INFO)
    try:
        return commands.main(arguments, "qsmc", standalone_mode=False) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message(), err=True)
        return BAD_INPUT
    except click.ClickException as error:
        return _complain(f"error: {error.format_message()}", BAD_INPUT)
    except click.Abort:
        return _complain("stopped by SIGINT", STOPPED)
    except Interrupted as error:
        return _complain(str(error), STOPPED)
    except QsmcError as error:
        return _complain(f"error: {error}", BAD_INPUT)
    except MemoryError:
        return _complain("error: out of memory", BAD_INPUT)
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        return _complain(f"error: {place}{error.strerror or error}", BAD_INPUT)
    finally:
        log.removeHandler(notes)
        log.setLevel(level)


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """The entry point."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a job's locale may have no ± or β
            stream.reconfigure(errors="backslashreplace")
    code = exit_code(arguments)
    if code == STOPPED or (code and _has_busy_worker()):
        # Tearing Python down is slow, and under a thread that compiles or solves it can crash.
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(code)
    sys.exit(code)


def _has_busy_worker() -> bool:
    for thread in threading.enumerate():
        if thread.name == "qsmc-worker":
            thread.join(0.1)
            if thread.is_alive():
                return True
    return False


def _complain(message: str, code: int) -> int:
    click.echo(f"qsmc: {_one_line(message)}", err=True)
    return code


def _one_line(message: str) -> str:
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in message)
