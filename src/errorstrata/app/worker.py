"""A process that does the page's work: python -m errorstrata.app.worker

Everything on its pipes is a frame: a line that gives a length, and then that many bytes. A task is three frames:
its name, the choices as JSON, and the file. The answer is frames that each hold a line of JSON, and an empty one.
"""

import json
import os
import signal
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from importlib import import_module
from typing import IO

from errorstrata.app.choices import Choices, read_choices
from errorstrata.app.examples import EXAMPLES
from errorstrata.app.rendering import Message
from errorstrata.app.screens import TASKS
from errorstrata.errors import AnalysisWarning, InputError
from errorstrata.progress import WATCHER

_SECONDS_BETWEEN_REPORTS = 0.1


def answer(task: str, choices: bytes, content: bytes) -> Iterator[Message]:
    """What the page is to show. No failure ends the process."""
    try:
        yield from TASKS[task](read_choices(choices, content))
    except InputError as error:
        yield {"failure": str(error)}
    except MemoryError:
        yield {"failure": "There is not enough memory for this. Try a simpler model, or fewer rows."}
    except Exception as error:
        traceback.print_exc()
        yield {"failure": f"errorstrata failed ({error!r}). This is a fault in it, which the terminal shows in full."}


def _watcher(send: Callable[[Message], None]) -> Callable[[str], None]:
    last = 0.0

    def report(text: str) -> None:
        nonlocal last
        if time.monotonic() - last > _SECONDS_BETWEEN_REPORTS:
            last = time.monotonic()
            send({"progress": text})

    return report


def _warm_up() -> None:
    """The first report costs its imports and fonts, which is best paid while the user looks for a file."""
    import_module("scipy.stats")
    for _ in TASKS["design"](Choices(data="example:oats", **EXAMPLES["oats"].choices)):
        pass


def _work(tasks: IO[bytes], answers: IO[bytes]) -> None:
    def write(frame: bytes) -> None:
        answers.write(b"%d\n%b" % (len(frame), frame))
        answers.flush()

    def send(message: Message) -> None:
        write(json.dumps(message).encode() + b"\n")

    WATCHER.set(_watcher(send))
    while length := tasks.readline():
        task = tasks.read(int(length)).decode()
        choices, content = (tasks.read(int(tasks.readline())) for _ in range(2))
        for message in answer(task, choices, content):
            send(message)
        write(b"")


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    warnings.simplefilter("ignore", AnalysisWarning)
    # Whatever a library prints must not be taken for an answer.
    answers = os.dup(sys.stdout.fileno())
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    _warm_up()
    with suppress(BrokenPipeError), open(answers, "wb") as pipe:
        _work(sys.stdin.buffer, pipe)


if __name__ == "__main__":
    main()
