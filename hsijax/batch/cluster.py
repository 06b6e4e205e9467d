"""Converting jobs on a Dask cluster whose workers see the same paths.

Scenes wait here, and each worker is handed one when it is free. Dask's own queue would give a
worker several, and count its death against all of them.
"""

import asyncio
import collections
import contextlib
import copy
import dataclasses
import itertools
import logging
import pickle
import signal
import tempfile
import threading
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hsijax import config as configs
from hsijax import extras, methods
from hsijax.api import Model
from hsijax.batch import worker
from hsijax.batch.jobs import Job, own_files
from hsijax.batch.running import Failure, Outcomes
from hsijax.errors import Interrupted, UserError
from hsijax.inference.streaming import side_files
from hsijax.io.atomic_files import nearest_existing

log = logging.getLogger(__name__)

CONNECT_SECONDS = 15
_POLL_SECONDS = 1  # between looks at which workers there are
_LOSSES = 3  # A scene is given up when it has cost this many workers, or two and the last.


def on_cluster(address: str, model: Model, jobs: list[Job]) -> Outcomes:
    """Each job as it ends. Closing the iterator withdraws those that have not begun."""
    if not jobs:
        return
    with (
        _connect(address) as client,
        tempfile.NamedTemporaryFile(prefix=".hsijax-", dir=nearest_existing(jobs[0].output)) as own,
    ):
        run = _Run(client, model, jobs, Path(own.name))
        try:
            yield from run.outcomes(address)
        except KeyboardInterrupt as stop:
            raise Interrupted(
                getattr(stop, "signal", signal.SIGINT),
                f"Workers finish the scenes that they have begun ({len(run.busy)}), and start no "
                "others. With --skip-existing, the same command resumes.",
            ) from None


@contextlib.contextmanager
def _connect(address: str) -> Iterator[Any]:
    distributed = extras.require("distributed", "--scheduler")

    async def greet() -> None:
        """A client would wait for ever on a port that is open but not Dask's."""
        security = distributed.Security().get_connection_args("client")
        async with distributed.rpc(address, connection_args=security) as server:
            if (kind := (await server.identity())["type"]) != "Scheduler":
                raise ValueError(f"that is a {kind}")

    try:
        asyncio.run(asyncio.wait_for(greet(), CONNECT_SECONDS))
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except Exception as error:  # Whatever is there may answer anything.
        cause = str(error) or f"nothing in {CONNECT_SECONDS} s"
        raise UserError(
            f"No Dask scheduler answers at --scheduler={address} ({cause}). Start one with "
            "`dask scheduler`, and give the address that it prints, like tcp://10.0.0.1:8786."
        ) from error

    def is_plain(record: logging.LogRecord) -> bool:
        return not record.exc_info  # A lost scheduler is explained here, with no traceback.

    with contextlib.ExitStack() as stack:
        logging.getLogger("distributed.client").addFilter(is_plain)
        stack.callback(logging.getLogger("distributed.client").removeFilter, is_plain)
        yield stack.enter_context(client)


def _with_absolute_paths(model: Model) -> tuple[Model, list[Path]]:
    """Workers have other working directories. Also gives the paths."""
    paths = {key: path.expanduser().absolute() for key, path in methods.paths(model.config).items()}
    config = configs.override(copy.deepcopy(model.config), paths)
    return dataclasses.replace(model, config=config), list(paths.values())


class _Run:
    """The scenes that wait, and what each worker is doing. Workers go by their addresses."""

    def __init__(self, client: Any, model: Model, jobs: list[Job], marker: Path) -> None:
        self.client, self.marker = client, marker
        self.model, self.config_files = _with_absolute_paths(model)
        self.count, self.ended, self.waiting = len(jobs), 0, collections.deque(jobs)
        self.outputs = {file.absolute() for job in jobs for file in own_files(job.output)}
        self.models: dict[str, Any] = {}  # A future on each worker holds its copy.
        self.unfit: dict[str, str] = {}  # with the reason
        self.busy: dict[str, tuple[Job, Any]] = {}
        self.before: dict[Job, dict[Path, worker.Stamp]] = {}
        self.losses: collections.Counter[Job] = collections.Counter()
        self.has_begun, self.lost_idle, self.is_stalled = False, 0, False
        self.changed = threading.Event()

    def outcomes(self, address: str) -> Outcomes:
        while self.waiting or self.busy:
            self.changed.clear()
            states = self._states(address)
            yield from self._collect(states)
            self._enrol(states)
            self._hand_out(states)
            if self.waiting or self.busy:
                self._explain_stall(address, states)
                self.changed.wait(_POLL_SECONDS)

    def _states(self, address: str) -> dict[str, str]:
        """Whether each worker is running, paused or closing."""
        was_cut = any(model.cancelled() for model in self.models.values())  # and has reconnected
        with contextlib.suppress(OSError):
            if self.client.status == "running" and not was_cut:
                workers = self.client.scheduler_info(n_workers=-1)["workers"]
                return {name: facts["status"] for name, facts in workers.items()}
        raise UserError(
            f"The scheduler at {address} was lost after {self.ended} of {self.count} scenes. "
            "Check that it runs, and repeat the command with --skip-existing."
        )

    def _collect(self, states: dict[str, str]) -> Outcomes:
        """The jobs that have ended. That of a lost worker goes to the back of the queue."""
        for name, (job, future) in list(self.busy.items()):
            failed, messages = None, []
            try:
                if name not in states and not future.done():
                    raise ConnectionError("it left the cluster")
                if not future.done():
                    continue
                failed, messages = future.result(timeout=5 * _POLL_SECONDS)
            except TimeoutError:  # The result may have died with its worker. The next look tells.
                continue
            except Exception as error:  # The task raises nothing itself.
                future.release()  # Else it would wait for a new worker at that address.
                self.losses[job] += 1
                is_last = states.keys() <= self.unfit.keys()
                if self.losses[job] < (2 if is_last else _LOSSES):
                    log.warning(
                        "Worker %s was lost with %s (%s), which will be tried again.",
                        *(name, job.name, error),
                    )
                    self.waiting.append(self.busy.pop(name)[0])
                    continue
                failed = Failure(
                    f"{job.name} is given up, as {self.losses[job]} workers were lost with it. "
                    "Look in their logs: they may need a higher --memory-limit."
                )
            del self.busy[name], self.before[job]
            self.ended += 1
            log.info("Scene %d of %d, on %s: %s", self.ended, self.count, name, job.name)
            for level, text in messages:
                log.log(level, "%s", text)
            yield job, failed

    def _enrol(self, states: dict[str, str]) -> None:
        """Sends the model to new workers, and sets aside those that cannot use it."""
        for name in self.models.keys() - states.keys():
            self.models.pop(name).release()
            self.lost_idle += 1
        for name, model in list(self.models.items()):
            if model.status == "error":
                self.unfit[name] = _reason(self.models.pop(name).exception())
                log.warning("Worker %s is left out, as %s", name, self.unfit[name])
        self.unfit = {name: why for name, why in self.unfit.items() if name in states}
        if self.waiting:
            for name in states.keys() - self.models.keys() - self.unfit.keys():
                self.models[name] = self._submit(name, "set_up", self._setting())
        if not self.has_begun and self.unfit and not self.models:
            raise UserError(f"No worker can convert: {next(iter(self.unfit.values()))}")
        if not self.has_begun and self.lost_idle >= max(_LOSSES, 2 * len(states)):
            raise UserError(
                f"{self.lost_idle} workers were lost before any had loaded the model. Look in "
                "their logs: they may need a higher --memory-limit."
            )

    def _setting(self) -> tuple[Model, list[Path], Path]:
        """The model, some inputs that a worker must see, and a file beside the outputs."""
        sources = [job.source for job in itertools.islice(self.waiting, 10)]
        paths = [path.absolute() for path in sources if isinstance(path, Path)] + self.config_files
        return self.model, list(filter(Path.exists, paths)), self.marker

    def _hand_out(self, states: dict[str, str]) -> None:
        for name, model in self.models.items():
            is_free = name not in self.busy and states[name] == "running"
            if self.waiting and is_free and model.status == "finished":
                job = self.waiting.popleft()
                source = job.source.absolute() if isinstance(job.source, Path) else job.source
                sent = dataclasses.replace(job, source=source, output=job.output.absolute())
                if job not in self.before:
                    sides = set(side_files(sent.output, self.model.config)) - self.outputs
                    files = (*own_files(sent.output), *sides)
                    self.before[job] = {file: worker.stamp(file) for file in files}
                future = self._submit(name, "convert", (sent, self.before[job]), model)
                self.busy[name], self.has_begun = (job, future), True

    def _submit(self, name: str, function: str, arguments: tuple[Any, ...], *held: Any) -> Any:
        """Calls a function of `worker` on one worker, with the results that it holds first."""
        packed = pickle.dumps(arguments)

        # This travels as code, so the scheduler needs no hsijax, and a worker without it can say
        # so. Its arguments are in no key and no log.
        def call(*held: Any) -> Any:
            from hsijax.batch import worker

            return getattr(worker, function)(*held, *pickle.loads(packed))

        key = f"hsijax-{function}-{uuid.uuid4().hex}"
        future = self.client.submit(call, *held, key=key, workers=[name])
        future.add_done_callback(lambda _: self.changed.set())
        return future

    def _explain_stall(self, address: str, states: dict[str, str]) -> None:
        was_stalled = self.is_stalled
        self.is_stalled = not any(states[name] == "running" for name in self.models)
        if self.is_stalled and not was_stalled:
            if any(states[name] == "paused" for name in self.models):
                log.warning("Dask has paused the workers. They may need a higher --memory-limit.")
            else:
                log.info("Waiting for workers. Start some with `dask worker %s`.", address)


def _reason(error: BaseException) -> str:
    """Why a worker could not take the model."""
    if isinstance(error, UserError):
        return str(error)
    return f"it cannot load hsijax ({error!r}). Install this version of it on every worker."
