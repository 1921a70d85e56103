"""The server's side of the worker processes. `worker.py` describes what passes between them."""

import asyncio
import json
import sys
from asyncio.subprocess import PIPE, Process
from collections.abc import Awaitable, Callable
from contextlib import suppress

# With a second worker ready, neither a long fit nor a cancelled one makes the next request wait for imports.
_READY = 2
_MOST_BUSY = 4
_STOPPED = "The work stopped before it was done, perhaps for lack of memory. Try a simpler model, or fewer rows."


class Pool:
    """Processes that each do one task at a time. To cancel a task is to end its process."""

    def __init__(self) -> None:
        self._idle: list[Process] = []
        self._all: set[Process] = set()
        self._places = asyncio.Semaphore(_MOST_BUSY)
        self._closed = False

    async def fill(self) -> None:
        while len(self._all) < _READY and not self._closed:
            self._idle.insert(0, await self._start())

    async def run(self, parts: list[bytes], deliver: Callable[[bytes], Awaitable[None]]) -> None:
        """Sends a task to a worker, and delivers each line of its answer."""
        async with self._places:
            if self._closed:
                return
            # The worker that was used last comes first, since it remembers the table and the fit.
            worker = self._idle.pop() if self._idle else await self._start()
            done = False
            try:
                await _converse(worker, parts, deliver)
                done = True
            except (asyncio.IncompleteReadError, ConnectionError):
                await deliver(json.dumps({"failure": _STOPPED}).encode() + b"\n")
            finally:
                if done:
                    self._idle.append(worker)
                else:
                    await self._end(worker)
                if len(self._idle) > _READY:
                    await self._end(self._idle.pop(0))
                await self.fill()

    async def close(self) -> None:
        self._closed = True
        for worker in list(self._all):
            await self._end(worker)

    async def _start(self) -> Process:
        # -P keeps the user's folder off the import path, and a session of its own keeps Ctrl+C for the server.
        command = [sys.executable, "-P", "-m", "errorstrata.app.worker"]
        worker = await asyncio.create_subprocess_exec(*command, stdin=PIPE, stdout=PIPE, start_new_session=True)
        self._all.add(worker)
        return worker

    async def _end(self, worker: Process) -> None:
        self._all.discard(worker)
        with suppress(ProcessLookupError):
            worker.kill()
        await worker.wait()


async def _converse(worker: Process, parts: list[bytes], deliver: Callable[[bytes], Awaitable[None]]) -> None:
    assert worker.stdin is not None and worker.stdout is not None
    for part in parts:
        worker.stdin.write(b"%d\n" % len(part))
        worker.stdin.write(part)
    await worker.stdin.drain()
    while length := int(await worker.stdout.readuntil()):
        await deliver(await worker.stdout.readexactly(length))
