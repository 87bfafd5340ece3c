"""The ``lowdim`` command. NumPy is imported only once a subcommand runs, so that help is quick.

To add a subcommand, write a function under `declaring.command` and list it in its module's
``COMMANDS``.
"""

import shlex
import signal
import sys
from collections.abc import Sequence
from typing import Annotated, NoReturn

import typer

import lowdim
from lowdim._core.errors import GuaranteeError
from lowdim._core.platforms import HANG_UP_SIGNALS
from lowdim.cli import collection, compressing, console, others, projecting, quantizing, searching
from lowdim.files.plumbing import invocation

_STOP_SIGNALS = (signal.SIGTERM, *HANG_UP_SIGNALS)

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for group in (compressing, collection, quantizing, projecting, searching, others):
    for command in group.COMMANDS:
        app.command()(command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"lowdim {lowdim.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Make high-dimensional vectors smaller, and show that their distances survived.

    \b
    To compare sizes and recalls:  lowdim compare IN
    To keep and search documents:  lowdim add STORE IN
    For embeddings:                lowdim compress IN OUT.lowdim
    For a vector database:         lowdim quantize IN OUT --database NAME
    For very wide or sparse rows:  lowdim reduce IN OUT --eps 0.2
    """


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command. Exit 1 means that a guarantee was not met, and 2 that the input was bad."""
    words = list(sys.argv[1:] if arguments is None else arguments)
    invoked = invocation.command_line.set(shlex.join(["lowdim", *words]))
    before = {number: signal.getsignal(number) for number in _STOP_SIGNALS}
    for number, handler in before.items():
        if handler != signal.SIG_IGN:  # As under nohup.
            signal.signal(number, _unwind)
    try:
        with console.showing_progress():
            app(words, prog_name="lowdim")
    except GuaranteeError as error:
        _fail(str(error), 1)
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error), 2)
    except MemoryError as error:
        _fail(f"out of memory. {error}", 2)
    except (ValueError, TypeError, ImportError) as error:
        _fail(str(error), 2)
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
        invocation.command_line.reset(invoked)


def _unwind(number: int, frame: object) -> NoReturn:
    """Turn a signal into an exception, so that temporary files are removed on the way out."""
    for each in HANG_UP_SIGNALS:  # A terminal that closes may send a second one.
        signal.signal(each, signal.SIG_IGN)
    sys.exit(128 + number)


def _fail(message: str, code: int) -> NoReturn:
    console.say([f"lowdim: {message.strip()}"], sys.stderr)
    sys.exit(code)
