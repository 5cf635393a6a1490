"""The ``simtorch`` command."""

import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Sequence
from queue import SimpleQueue
from typing import Any

from simtorch import __version__
from simtorch.errors import DivergenceError, InputError

# Each command's module, what it does and an example.
COMMANDS = {
    "run": ("jobs.run", "Design the transmitter and score it.", "power_dbm=30 sim2=shift out=outputs/shift"),
    "reproduce": ("studies.reproduce", "Redraw the paper's figures and test its claims.", "scale=quick"),
    "evaluate": ("jobs.evaluate", "Score a saved design on imperfect hardware.", "design=outputs/shift"),
    "export": ("jobs.export", "Write a design's integer codes as CSV and .mat.", "design=outputs/shift"),
}

_INTERRUPTED = "simtorch: interrupted; the same command carries on from here"
_GRACE_SECONDS = 5


class Interrupted(BaseException):
    """Ctrl-C or SIGTERM. Not a KeyboardInterrupt, which Lightning would turn into an exit of its own."""


def usage() -> str:
    """The text of ``simtorch --help``."""
    lines = ["Usage: simtorch COMMAND [key=value ...] [--multirun] [--config-dir DIR]", ""]
    for name, (_, purpose, example) in COMMANDS.items():
        lines += [f"  {name:<11}{purpose}", f"  {'':<11}  simtorch {name} {example}"]
    return "\n".join([*lines, "", "`simtorch COMMAND --help` lists a command's settings."])


def main(words: Sequence[str] | None = None) -> int:
    """Run a command line, and return the exit status: 2 for bad input, 1 for divergence."""
    name, *rest = (sys.argv[1:] if words is None else words) or ["--help"]
    if name in ("--help", "-h", "--version"):
        print(f"simtorch {__version__}" if name == "--version" else usage())
        return 0
    if words is None:
        _take_over_process()
    try:
        if name not in COMMANDS:
            raise InputError(f"{name!r} is not a command; choose from {', '.join(COMMANDS)}")
        from simtorch.cli.launch import launch

        launch(name, f"simtorch.{COMMANDS[name][0]}", rest)
    except (InputError, DivergenceError) as error:
        print(f"simtorch: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except OSError as error:
        print(f"simtorch: {error}", file=sys.stderr)
        return 2
    except Interrupted as stop:
        print(_INTERRUPTED, file=sys.stderr)
        return 128 + stop.args[0]
    return 0


def _take_over_process() -> None:
    """Settings that suit a process of our own, and that a caller from Python would not want."""
    received: SimpleQueue[int] = SimpleQueue()

    def interrupt(number: int, _: object) -> None:
        received.put(number)
        raise Interrupted(number)

    def force_exit() -> None:
        # An exception raised at an arbitrary line can be swallowed, or leave a library's lock held for good.
        # Every file is safe against a kill, so a clean-up that does not end is cut short.
        number = received.get()
        time.sleep(_GRACE_SECONDS)
        os.write(2, f"{_INTERRUPTED}\n".encode())
        os._exit(128 + number)

    def thread_failed(failure: Any) -> None:
        # TensorBoard's writer hands a full disk on to the main thread, which reports it.
        if not issubclass(failure.exc_type, OSError):
            threading.__excepthook__(failure)

    threading.Thread(target=force_exit, daemon=True).start()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, interrupt)
    threading.excepthook = thread_failed
    warnings.formatwarning = lambda message, *_, **__: f"simtorch: warning: {message}\n"
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
