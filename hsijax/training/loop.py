"""The one training loop."""

import contextlib
import dataclasses
import logging
import math
import signal
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Generic, TypeVar

import grain
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.stages import Wrapped
from jaxtyping import PRNGKeyArray
from ml_collections import ConfigDict
from tensorboardX import SummaryWriter
from threadpoolctl import threadpool_limits

from hsijax.config import flatten, require
from hsijax.errors import Diverged, Interrupted
from hsijax.inference import weights
from hsijax.progress import progress_bar
from hsijax.training import hosts, layers, validation
from hsijax.training.checkpoints import Checkpoints, History
from hsijax.training.optimizers import Metrics

log = logging.getLogger(__name__)

State = TypeVar("State")

CURVE_POINTS = 100  # Metrics are averaged into about this many points over a run.


@dataclasses.dataclass(frozen=True, eq=False)
class Task(Generic[State]):
    """What a method hands to the loop.

    Attributes:
        examples: An endless dataset of single examples.
        init: Makes the state: any pytree, with as many networks and optimisers as it likes.
        step: A pure function from the state, a batch and a key to the next state and metrics.
        export: Picks from the state the arrays that prediction needs.
        facts: What the exported weights say about themselves.
        source: Names the data, if the config alone does not fix it. A run resumes only on the same.
    """

    examples: grain.MapDataset
    init: Callable[[PRNGKeyArray], State]
    step: Callable[[State, Any, PRNGKeyArray], tuple[State, Metrics]]
    export: Callable[[State], dict[str, Any]]
    facts: dict[str, Any] = dataclasses.field(default_factory=dict)
    source: str = ""


def fit(
    task: Task[State],
    config: ConfigDict,
    workdir: Path | None,
    evaluate: validation.Evaluate | None = None,
) -> weights.Weights:
    """Trains up to `config.steps`, from the workdir's checkpoint if it has one.

    The result depends on the config alone, not on where the run was broken off. Hosts share the
    run of a workdir. With no workdir, this host trains alone and nothing is written.
    `evaluate`, the method's own, scores `data.validation` at each checkpoint.
    """
    validate = validation.scorer(config, evaluate)
    mesh = _mesh(config, jax.devices() if workdir else jax.local_devices())
    init, update = jitted(task, config, mesh)
    state = init()
    writing = workdir if hosts.is_first() else None

    def current() -> weights.Weights:
        arrays = task.export(jax.tree.map(lambda leaf: leaf.addressable_data(0), state))
        facts = task.facts | {"steps": step}
        return weights.Weights(
            config.method, flatten(config), jax.device_get(arrays), facts, curves.history
        )

    def export() -> weights.Weights:
        result = current()
        if writing:
            weights.save(writing / weights.FILE_NAME, result)
        return result

    with contextlib.ExitStack() as stack:
        stack.enter_context(threadpool_limits(1))  # NumPy's BLAS threads would fight XLA's.
        batches = stack.enter_context(contextlib.closing(_batches(task, config, mesh)))
        step, curves = 0, _Curves()
        if workdir:
            checkpoints = stack.enter_context(Checkpoints(workdir / "checkpoints", task.source))
            step, state, curves.history = checkpoints.restore(state, batches)
        if writing:
            events = SummaryWriter(str(writing / "events"), purge_step=step + 1)
            curves.events = stack.enter_context(events)
        signals = stack.enter_context(_deferred_signals())
        progress = stack.enter_context(progress_bar("Training", "step", config.steps, step))

        while step < config.steps:
            batch = jax.make_array_from_process_local_data(_split(mesh), next(batches))
            state, metrics = update(state, batch, step)
            step += 1
            curves.add(step, metrics)
            progress.update()
            stopping = max(signals, default=0)
            if mesh.is_multi_process:  # All stop at one step. Asking stalls the devices.
                stopping = 0 if step % 10 else hosts.greatest(stopping)
            due = step % config.checkpoint_every == 0 or step == config.steps
            saving = stopping or due
            if saving or step % max(config.steps // CURVE_POINTS, 1) == 0:
                progress.set_postfix(curves.plot(step), refresh=False)
            if saving:
                if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(state)):
                    raise _diverged("A parameter", step)
                if validate and due:
                    curves.mark(step, validate(current()))
                if workdir:
                    checkpoints.save(step, state, batches, curves.history)
                    export()
            if stopping:
                saved = f"Saved step {step}; the same command resumes." if workdir else ""
                raise Interrupted(stopping, saved)

    return export()  # A run killed just after its last checkpoint has yet to export it.


def jitted(task: Task[State], config: ConfigDict, mesh: Mesh) -> tuple[Wrapped, Wrapped]:
    """`init()` and `update(state, batch, step)`, with the state on every device of the mesh."""
    replicated = NamedSharding(mesh, PartitionSpec())

    def key(use: int) -> PRNGKeyArray:
        return jax.random.split(jax.random.key(config.seed))[use]

    def update(state: State, batch: Any, step: int) -> tuple[State, Metrics]:
        with layers.from_config(config):
            return task.step(state, batch, jax.random.fold_in(key(1), step))

    return (
        jax.jit(lambda: task.init(key(0)), out_shardings=replicated),
        jax.jit(update, in_shardings=(replicated, _split(mesh), None), out_shardings=replicated),
    )


def _split(mesh: Mesh) -> NamedSharding:
    return NamedSharding(mesh, PartitionSpec("data"))


def _batches(task: Task[State], config: ConfigDict, mesh: Mesh) -> grain.DatasetIterator:
    """This host's share of each batch. A position means the same for any number of hosts."""
    index, count = (jax.process_index(), jax.process_count()) if mesh.is_multi_process else (0, 1)
    share = task.examples[index : 2**53 : count]  # Grain overflows on endless batches of one.
    reading = grain.ReadOptions(num_threads=config.readers, prefetch_buffer_size=4 * config.readers)
    return iter(share.batch(config.batch_size // count).to_iter_dataset(reading))


class _Curves:
    """Averages metrics into points, for the report and TensorBoard, and checks each value."""

    def __init__(self) -> None:
        self.history: History = {}
        self.events: SummaryWriter | None = None
        self._pending: list[tuple[int, Metrics]] = []

    def add(self, step: int, metrics: Metrics) -> None:
        self._check_newest()  # One step behind, so that the device always has work.
        self._pending.append((step, metrics))

    def plot(self, step: int) -> dict[str, float]:
        self._check_newest()
        rows = jax.device_get([metrics for _, metrics in self._pending])
        point = {name: float(np.mean([row[name] for row in rows])) for name in rows[0]}
        self._pending.clear()
        self.mark(step, point)
        return point

    def mark(self, step: int, point: dict[str, float]) -> None:
        for name, value in point.items():
            steps, values = self.history.setdefault(name, ([], []))
            steps.append(step)
            values.append(value)
            if self.events:
                self.events.add_scalar(name, value, step)

    def _check_newest(self) -> None:
        for step, metrics in self._pending[-1:]:
            for name, value in metrics.items():
                if not math.isfinite(np.asarray(value)):
                    raise _diverged(f"The metric '{name}'", step)


def _diverged(what: str, step: int) -> Diverged:
    return Diverged(
        f"{what} is not finite at step {step}, so training stopped. Earlier checkpoints are kept. "
        "Check the training data, or lower --config.optimizer.learning_rate."
    )


def _mesh(config: ConfigDict, devices: list[Any]) -> Mesh:
    """The most devices that share a batch evenly. No host may be left out."""
    batch_size, alone = config.batch_size, len(devices) == jax.local_device_count()
    even = batch_size % len(devices) == 0
    require(config, "batch_size", alone or even, f"a multiple of the {len(devices)} devices")
    count = max(n for n in range(1, len(devices) + 1) if batch_size % n == 0)
    if count < len(devices):
        log.warning(
            "A batch of %d uses %d of the %d devices. Set --config.batch_size to use them all.",
            batch_size,
            count,
            len(devices),
        )
    return Mesh(np.array(devices[:count]), ("data",))


@contextlib.contextmanager
def _deferred_signals() -> Iterator[list[int]]:
    """Collects Ctrl-C and SIGTERM, so that the loop can stop between steps."""
    received: list[int] = []
    in_main = threading.current_thread() is threading.main_thread()  # Only it can set handlers.
    numbers = (signal.SIGINT, signal.SIGTERM) if in_main else ()
    previous = {n: signal.signal(n, lambda number, _: received.append(number)) for n in numbers}
    try:
        yield received
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
