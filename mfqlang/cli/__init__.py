"""`mfqc`. This module gathers the commands, and turns failures into exit statuses. In reading order:

- `solving`: `run`, `check`, `explain` and `simulate`.
- `fitting`: `fit`.
- `tools`: `compile`, `fmt`, `lib` and `lsp`.
- `options`: the options that commands share.
- `plotting`: the options of `--plot`.
- `outputs`: checks on output files, made before any work.
- `signals`: Ctrl-C, SIGTERM and a closed terminal.

Heavy modules are imported inside the commands, so that `--help` is quick.
"""

from __future__ import annotations

import gc
import os
import sys
from collections.abc import Sequence
from contextlib import suppress

import click

from mfqlang.cli import fitting, signals, solving, tools
from mfqlang.diagnostics import ModelError
from mfqlang.progress import on_one_clock
from mfqlang.version import __version__

FAULT, CRASH, INTERRUPTED = 1, 70, 130
# Just under 32 MiB, the largest block whose release makes glibc raise its threshold for `mmap`.
_LARGE_BLOCK_BYTES = 30_000_000


class _Commands(click.Group):
    """The commands, listed in the order in which they were added, with `run` as the default."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """`mfqc FILE` is `mfqc run FILE`."""
        is_own = not args or args[0] in (*self.commands, "--help", "-h", "--version")
        # After an option the file may come anywhere; otherwise it must come first.
        candidates = args if args and args[0].startswith("-") else args[:1]
        names_file = any(argument.endswith(".mfq") or os.path.isfile(argument) for argument in candidates)
        return super().parse_args(ctx, ["run", *args] if names_file and not is_own else args)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


@click.group(
    cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100}
)
@click.version_option(__version__, message="mfqc %(version)s")
def mfqc() -> None:
    """Exact answers about Markov-modulated fluid queues. `mfqc FILE` is short for `mfqc run FILE`."""


for command in (
    solving.run,
    solving.check,
    solving.explain,
    solving.simulate,
    fitting.fit,
    tools.compile_model,
    tools.fmt,
    tools.lib,
    tools.lsp,
):
    mfqc.add_command(command)


def status_of(arguments: Sequence[str] | None = None) -> int:
    """Runs a command, and returns its exit status in place of exiting."""
    try:
        with on_one_clock():
            status = _attempt(arguments)
    except KeyboardInterrupt:
        status = INTERRUPTED
    except OSError:  # not even the message could be written
        status = FAULT
    return signals.exit_status() or status


def _attempt(arguments: Sequence[str] | None) -> int:
    """Turns each kind of failure into a message and a status, so that no traceback is shown."""
    try:
        status: int = mfqc.main(arguments, "mfqc", standalone_mode=False) or 0
        sys.stdout.flush()
        return status
    except ModelError as problem:
        click.echo(str(problem), err=True)
        return FAULT
    except click.ClickException as problem:
        problem.show()
        return problem.exit_code
    except (click.Abort, KeyboardInterrupt):
        return INTERRUPTED
    except BrokenPipeError:
        return 0
    except OSError as problem:
        what = f"`{problem.filename}`" if problem.filename else "can't write the output"
        click.echo(f"mfqc: error: {what}: {problem.strerror or problem}", err=True)
        return FAULT
    except MemoryError:
        click.echo("mfqc: error: this needs more memory than there is; make the model smaller", err=True)
        return FAULT
    except Exception as problem:
        if signals.exit_status():  # a library may turn an interrupt into a fault of its own
            return INTERRUPTED
        if os.environ.get("MFQC_DEBUG"):
            raise
        click.echo(
            f"mfqc {__version__}: internal error: {problem!r}\n"
            "This is a bug in mfqc. Please report it, with the model and what MFQC_DEBUG=1 prints.",
            err=True,
        )
        return CRASH


def _drop_unwritable_output() -> None:
    """Python would try it again at exit, and then complain and change the status."""
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:
            with suppress(OSError):
                os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def main() -> None:
    signals.install()
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    # Once it has freed one large block, glibc keeps freed arrays for reuse, which halves a sweep's page faults.
    bytes(_LARGE_BLOCK_BYTES)
    status = status_of()
    _drop_unwritable_output()
    gc.freeze()  # a last collection at exit would only cost time
    sys.exit(status)
