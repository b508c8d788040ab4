"""The entry point: finds the command, runs it, and turns any failure into one line."""

import argparse
import gc
import importlib
import io
import logging
import os
import pkgutil
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any, NoReturn

from gpjc_stream._cli import commands
from gpjc_stream._files.atomic import one_run
from gpjc_stream._host.allocator import reuse_freed_memory
from gpjc_stream._host.log import Relay, log
from gpjc_stream._host.progress import bars_hidden, close_bars
from gpjc_stream._mrd.notices import describe_failure, one_line

_DESCRIPTION = "Reconstruct Wave-CAIPI, FRONSAC and local-B0-coil scans, from a file or as they stream in."
_EPILOG = "Start with `gpjc demo`. `gpjc COMMAND --help` explains a command."
_FAILED, _MISUSED, _INTERRUPTED = 1, 2, 130


class _UsageError(Exception):
    pass


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise _UsageError(f"{message} (see `{self.prog} --help`)")


class _ShowVersion(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib.metadata import version

        print(f"gpjc {version('gpjc-stream')}")
        parser.exit()


def build_parser(only: str | None = None) -> argparse.ArgumentParser:
    """The parser of every command or, to start faster, of ``only`` if that is one."""
    parser = _Parser(prog="gpjc", description=_DESCRIPTION, epilog=_EPILOG)
    parser.add_argument("--version", action=_ShowVersion, nargs=0, help="show the version and exit")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    names = [module.name for module in pkgutil.iter_modules(commands.__path__) if module.name[0] != "_"]
    for name in [only] if only is not None and only in names else names:
        module = importlib.import_module(f"{commands.__name__}.{name}")
        description = (module.__doc__ or "").strip()
        subparser = subparsers.add_parser(
            name,
            help=description.partition("\n")[0].replace("%", "%%"),
            description=description,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,  # or every prefix of a flag would have to be kept for ever
        )
        module.add_arguments(subparser)
        subparser.set_defaults(run=module.run, serves=name == "serve")  # there, each scan is a run
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. With no ``argv``, this is the process's own command line."""
    if argv is not None:
        return _run(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a file's name must not fail the log
        sys.stdout.reconfigure(errors="backslashreplace")
    reuse_freed_memory()
    status = _run(sys.argv[1:])
    gc.freeze()  # or the exit spends half a second collecting Numba's objects
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # from here on, Ctrl-C would leave a traceback
    try:
        sys.stdout.flush()
    except OSError:  # its reader has gone, and the flush at exit would complain of that
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    if status and any(thread.name.startswith("gpjc-chain") for thread in threading.enumerate()):
        os._exit(status)  # a cancelled gadget is still computing, and shutting Python down under it can crash
    return status


def _run(arguments: Sequence[str]) -> int:
    """With ``GPJC_DEBUG`` set, a failure keeps its traceback."""
    try:
        args = build_parser(arguments[0] if arguments else None).parse_args(arguments)
        with _logging_to_terminal(), nullcontext() if args.serves else one_run(_inputs(args)):
            args.run(args)
    except _UsageError as error:
        return _fail(one_line(str(error)), _MISUSED)
    except KeyboardInterrupt as interrupt:
        return _fail(one_line(str(interrupt)) or "interrupted", _INTERRUPTED)
    except Exception as error:
        if os.environ.get("GPJC_DEBUG"):
            raise
        return _fail(describe_failure(error), _FAILED)
    return 0


def _inputs(args: argparse.Namespace) -> list[Path]:
    """Every file that the command line names, other than as an output."""
    values = [value for name, value in vars(args).items() if name != "output"]
    named = [each for value in values for each in (value if isinstance(value, list) else [value])]
    return [each for each in named if isinstance(each, Path) and os.path.isfile(each)]


def _fail(message: str, status: int) -> int:
    print(f"gpjc: error: {message}", file=sys.stderr, flush=True)
    return status


def _show(level: str, message: str) -> None:
    is_note = level == "info"
    line = one_line(message) if is_note else f"gpjc: {level}: {one_line(message)}"
    with suppress(OSError), bars_hidden():  # a reader that has gone must not cost the images
        print(line, file=sys.stdout if is_note else sys.stderr, flush=True)


@contextmanager
def _logging_to_terminal() -> Iterator[None]:
    """Show the log on standard output and warnings on standard error, and leave no progress bar behind."""
    handlers, level, propagate = log.handlers, log.level, log.propagate
    log.handlers, log.propagate = [Relay(_show)], False
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.handlers, log.propagate = handlers, propagate
        log.setLevel(level)
        close_bars()
