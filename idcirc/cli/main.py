"""The `idcirc` command. A subcommand's module is loaded only when that command is run."""

from __future__ import annotations

import io
import os
import sys
import warnings
from contextlib import suppress
from importlib import import_module
from typing import TextIO

import click

from idcirc import __version__
from idcirc.errors import IdcircError, Problem, is_out_of_memory, unknown

# Each is a module here with a `command`, in the order of --help.
COMMANDS = (
    "check", "compile", "info", "solve", "query", "diff", "voi", "batch", "sweep", "tornado",
    "psa", "cea", "risk", "convert", "draw", "report",
)  # fmt: skip
_INTERRUPTED = 130  # the shell's status for Ctrl-C


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name in COMMANDS:
            command: click.Command = import_module(f"idcirc.cli.commands.{cmd_name}").command
            return command
        if ctx.resilient_parsing or cmd_name.startswith("-"):
            return None
        ctx.fail(unknown("command", cmd_name, COMMANDS))

    def invoke(self, ctx: click.Context) -> object:
        from idcirc.cli.console import PROGRESS, tell

        try:
            try:
                return super().invoke(ctx)
            finally:
                PROGRESS.stop()
        except IdcircError as error:
            tell(error.problems)
            ctx.exit(error.exit_status)
        except KeyboardInterrupt:
            ctx.exit(_INTERRUPTED)
        except BrokenPipeError:  # the reader has all that it wants
            ctx.exit(0)
        except (MemoryError, OSError, ImportError, RuntimeError) as error:
            if isinstance(error, OSError) and not is_out_of_memory(error):
                tell([Problem(str(error))])
                ctx.exit(1)
            if not is_out_of_memory(error):
                raise
        # Only here, past the handler, has the memory of the failed work been given back.
        tell([Problem("the machine ran out of memory; a lower --max-memory works in slices")])
        ctx.exit(3)


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="\b\nExample:\n  idcirc compile models/umbrella.id\n"
    "  idcirc solve models/umbrella.dc --evidence R=rain",
)
@click.version_option(__version__, prog_name="idcirc", message="%(prog)s %(version)s")
def idcirc() -> None:
    """Solve and analyse influence diagrams exactly, through decision circuits."""


def main() -> None:
    """Run the command line, and exit with its status."""
    # Sweeps share their work among threads of their own, and BLAS's would only spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if not os.environ.get("IDCIRC_DEBUG"):  # a number that is not finite gets our own message
        warnings.filterwarnings("ignore", category=RuntimeWarning)
    sys.stdout, sys.stderr = _reopened(sys.stdout), _reopened(sys.stderr)
    try:
        idcirc(prog_name="idcirc")
    except KeyboardInterrupt:
        sys.exit(_INTERRUPTED)
    except Exception as error:
        if os.environ.get("IDCIRC_DEBUG"):
            raise
        from idcirc.cli.console import tell

        bug = "this is a fault in idcirc, not in your model; IDCIRC_DEBUG=1 shows where"
        with suppress(OSError):
            tell([Problem(str(error) if isinstance(error, OSError) else f"{error!r:.300}: {bug}")])
        sys.exit(1)
    finally:
        drain()


def _reopened(stream: TextIO | None) -> TextIO:
    """Give files and pipes UTF-8 in any locale, and a buffer, which finishes short writes."""
    if stream is None:  # it was closed before we started
        return open(os.devnull, "w", encoding="utf-8", errors="backslashreplace")
    if not isinstance(stream, io.TextIOWrapper):
        return stream
    if isinstance(stream.buffer, io.FileIO):
        stream = open(stream.fileno(), "w", 1, stream.encoding, closefd=False)  # noqa: SIM115
    stream.reconfigure(encoding=None if stream.isatty() else "utf-8", errors="backslashreplace")
    return stream


def drain() -> None:
    """Flush the output. What cannot be written is discarded, or Python would complain at exit."""
    for stream in sys.stdout, sys.stderr:
        try:
            stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
