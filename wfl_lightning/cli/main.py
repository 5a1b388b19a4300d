"""The entry point of every command, which turns known errors into one line and an exit status."""

import argparse
import io
import logging
import os
import pkgutil
import select
import signal
import sys
import time
from importlib.metadata import version
from typing import NoReturn, TextIO

from wfl_lightning.support.errors import DivergedError, InputError, check_choice, first_line
from wfl_lightning.support.machine import PARENT_VARIABLE, exit_with_parent, importing_torch, is_out_of_memory

_FAULT, _MISTAKE, _DIVERGED = 1, 2, 3
_PIPE_CLOSED = 141  # as a shell reports SIGPIPE
# Each command's function in cli/, which takes the words after the command and returns the exit status; and its help.
_COMMANDS = {
    "fit": ("fit:fit", "Train one model. With no arguments, a quick demonstration on a sample of MNIST."),
    "radio": ("radio:radio", "Draw the channel and play the stages on it, with no model, data or training."),
    "data": ("data:data", "Show what `wfl fit` would read with the same flags, and draw how it would divide it."),
    "sweep": ("sweep:sweep", "Run a W&B sweep file (grid or random) with no server. Run it again to continue."),
    "report": ("report:report", "Turn run folders into figures, tables and an HTML page."),
    "reproduce mnist": ("reproduce:mnist", "Run the paper's experiments on MNIST, with its figures beside ours."),
    "reproduce cifar10": ("reproduce:cifar10", "Run the paper's experiments on CIFAR-10, likewise."),
    "reproduce leaderboard": ("reproduce:leaderboard", "Rank every scheme, and your own, on the same fading."),
    "reproduce ris_fl": ("reproduce:ris_fl", "Set our results with a surface beside those of Liu, Yuan and Zhang."),
    "reproduce yang": ("reproduce:yang", "Set our feasible shares under max-min beams beside those of Yang et al."),
    "reproduce fedl": ("reproduce:fedl", "Set our least costs in time and energy beside those of Tran et al."),
}


class Options(argparse.ArgumentParser):
    """A parser whose complaints end in one line and status 2. `parse_known_args` leaves the flags of `wfl fit`."""

    def __init__(self, command: str, epilog: str | None = None) -> None:
        description = _COMMANDS[command][1] if command in _COMMANDS else "Federated learning over wireless channels."
        super().__init__(f"wfl {command}".strip(), description=description, epilog=epilog, allow_abbrev=False)

    def error(self, message: str) -> NoReturn:
        sentence = message if message.endswith((".", "?")) else f"{message}."
        raise InputError(f"{sentence} See {self.prog} --help.")


class _AboveTheBar(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        from tqdm import tqdm

        tqdm.write(record.getMessage(), file=sys.stderr)


def main() -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # the help has Greek letters, which a code page may lack
    log = logging.getLogger("wfl_lightning")
    log.handlers = [_AboveTheBar()]
    log.propagate = False
    if parent := os.environ.pop(PARENT_VARIABLE, None):
        exit_with_parent(int(parent))
    try:
        try:
            return _dispatch(sys.argv[1:])
        finally:
            sys.stdout.flush()  # now, so that a closed pipe is met here and not as Python exits
    except InputError as error:
        return _fail(error, _MISTAKE)
    except DivergedError as error:
        return _fail(error, _DIVERGED)
    except OSError as error:
        if isinstance(error, BrokenPipeError) and _silence_closed_pipes():
            return _PIPE_CLOSED
        return _fail(error, _FAULT)
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        detail = f" ({first_line(error)})" if str(error) else ""
        advice = "Lower a size, such as the devices, the batch, the steps, the antennas or --workers."
        return _fail(f"Out of memory{detail}. {advice}", _FAULT)
    except KeyboardInterrupt:
        return 128 + signal.SIGINT


def _silence_closed_pipes() -> bool:
    """Drop what is left for a reader that has gone, as `head` does. Return whether there was one."""
    closed = [stream for stream in (sys.stdout, sys.stderr) if _has_no_reader(stream)]
    for stream in closed:
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
    return bool(closed)


def _has_no_reader(stream: TextIO) -> bool:
    if not hasattr(select, "poll"):  # Windows
        return stream is sys.stdout and not stream.isatty()
    watch = select.poll()
    try:
        watch.register(stream, select.POLLOUT)
    except io.UnsupportedOperation:  # no file is behind it
        return False
    return any(events & (select.POLLERR | select.POLLHUP) for _, events in watch.poll(0))


def _fail(error: Exception | str, status: int) -> int:
    if os.environ.get("LOCAL_RANK", "0") != "0":
        time.sleep(5)  # if all ranks met this error, rank 0 reports it and ends the job meanwhile
    try:
        print(f"wfl: {error}", file=sys.stderr)
    except BrokenPipeError:
        _silence_closed_pipes()
    return status


def _dispatch(words: list[str]) -> int:
    if not words or words[0].startswith("-"):
        return _show_help("", words)
    command, *words = words
    command = check_choice("The command", command, dict.fromkeys(name.split()[0] for name in _COMMANDS))
    if command not in _COMMANDS:  # it takes a target, which may stand among its options
        targets = [name.split()[1] for name in _COMMANDS if name.split()[0] == command]
        named = [word for word in words if word.lower() in targets]
        if not named and (not words or words[0].startswith("-")):
            return _show_help(command, words)
        target = (named or words)[0]
        words.remove(target)
        command += f" {check_choice(f'What to {command}', target, targets)}"
    with importing_torch():  # only now, so that help and reports start without torch
        run = pkgutil.resolve_name(f"wfl_lightning.cli.{_COMMANDS[command][0]}")
    return int(run(words))


def _show_help(command: str, words: list[str]) -> int:
    """List all commands, or the targets of one."""
    lines = [f"  {name:<24}{text}" for name, (_, text) in _COMMANDS.items() if name.startswith(command)]
    epilog = "\n".join(["commands, each with a --help of its own:", *lines])
    parser = Options(command, epilog)
    parser.usage, parser.formatter_class = "%(prog)s COMMAND ...", argparse.RawDescriptionHelpFormatter
    parser.add_argument("--version", action="version", version=f"wfl-lightning {version('wfl-lightning')}")
    parser.parse_args(words)
    if command:
        parser.error(f"Say what to {command}")
    parser.print_help()
    return 0
