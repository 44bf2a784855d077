"""The `streamnngp` command. Exit status: 0 done, 2 bad usage or input, 1 anything else."""

import errno
import gc
import logging
import signal
import sys
from collections.abc import Sequence
from typing import NoReturn

import click

from streamnngp.cli.commands import commands
from streamnngp.cli.process import set_up
from streamnngp.errors import InputError, StreamNNGPError


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    # Leave as for Ctrl-C, so that scratch files and half-written outputs are removed.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    set_up()
    status = run(arguments)
    gc.freeze()
    sys.exit(status)


def run(arguments: Sequence[str] | None = None) -> int:
    logger = logging.getLogger("streamnngp")
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler := _Handler())
    try:
        return commands.main(arguments, prog_name="streamnngp", standalone_mode=False) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return 2
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "streamnngp"
        return _fail(f"{error.format_message()} See `{command} --help`.", 2)
    except StreamNNGPError as error:
        return _fail(str(error), 2 if isinstance(error, InputError) else 1)
    except click.Abort:
        return _fail("Interrupted.", 1)
    except OSError as error:
        remedy = "free some space" if error.errno == errno.ENOSPC else "check the file system"
        return _fail(f"{error}; {remedy} and run the command again.", 1)
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def _fail(message: str, status: int) -> int:
    click.echo(f"Error: {message}", err=True)
    return status


class _Handler(logging.Handler):
    """Looks up standard error for each line, because a progress bar replaces it."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        print(prefix + record.getMessage(), file=sys.stderr, flush=True)
