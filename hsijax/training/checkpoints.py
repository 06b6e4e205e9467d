"""Orbax checkpoints of the state, the data iterator's position and the metrics so far."""

import logging
import secrets
import time
from pathlib import Path
from typing import Any, Self

import grain
import orbax.checkpoint as ocp

from hsijax.errors import UserError
from hsijax.training import hosts

log = logging.getLogger(__name__)

History = dict[str, tuple[list[int], list[float]]]

_PAUSES = (0.5, 2.0)  # seconds before each new try of a read: a network drive may be back by then


class Checkpoints:
    """The two newest checkpoints in a folder. One appears only when it is complete.

    Each names the `source` that it learned from, and is refused to a run on another.
    """

    def __init__(self, folder: Path, source: str) -> None:
        self._folder, self._source = folder.resolve(), source
        options = ocp.CheckpointManagerOptions(
            max_to_keep=2, enable_async_checkpointing=False, cleanup_tmp_directories=True
        )
        self._manager = ocp.CheckpointManager(self._folder, options=options)

    def save(self, step: int, state: Any, batches: grain.DatasetIterator, history: History) -> None:
        items = ocp.args.Composite(
            state=ocp.args.StandardSave(state),
            data=ocp.args.JsonSave(batches.get_state()),
            history=ocp.args.JsonSave(history),
            source=ocp.args.JsonSave({"name": self._source}),
        )
        self._manager.save(step, args=items, force=True)

    def restore(self, state: Any, batches: grain.DatasetIterator) -> tuple[int, Any, History]:
        """The newest sound checkpoint, shaped and sharded like `state`. Moves `batches` to it."""
        steps = sorted(self._manager.all_steps(), reverse=True)
        items = ocp.args.Composite(
            state=ocp.args.StandardRestore(state),
            data=ocp.args.JsonRestore(),
            history=ocp.args.JsonRestore(),
        )
        for position, step in enumerate(steps):
            try:
                self._check_source(step)
                restored = self._retrying(step, items)
            except UserError:
                raise
            except Exception as error:  # Orbax and TensorStore raise many kinds for a bad file.
                cause = str(error).partition("\n")[0][:200]
                log.warning(
                    "Checkpoint %s is damaged or cannot be read: %s",
                    self._folder / str(step),
                    cause,
                )
                continue
            for damaged in steps[:position] if hosts.is_first() else ():
                self._set_aside(damaged)
            hosts.wait()
            self._manager.reload()
            batches.set_state(restored["data"])
            log.info("Resuming from the checkpoint at step %d.", step)
            return step, restored["state"], restored["history"]
        if steps:
            raise UserError(
                f"No checkpoint in {self._folder} can be read. "
                "Try again, move that folder away to start anew, or choose another --workdir."
            )
        return 0, state, {}

    def _retrying(self, step: int, items: ocp.args.Composite) -> Any:
        for pause in _PAUSES:
            try:
                return self._manager.restore(step, args=items)
            except Exception:
                time.sleep(pause)
        return self._manager.restore(step, args=items)

    def _set_aside(self, step: int) -> None:
        """Out of the way of the step that will be saved anew. It may yet be sound."""
        place = self._folder.with_name("unreadable_checkpoints") / f"{step}-{secrets.token_hex(2)}"
        place.parent.mkdir(exist_ok=True)
        (self._folder / str(step)).rename(place)
        log.warning("The checkpoint of step %d is moved to %s.", step, place)

    def _check_source(self, step: int) -> None:
        items = ocp.args.Composite(source=ocp.args.JsonRestore())
        if (name := self._retrying(step, items)["source"]["name"]) != self._source:
            raise UserError(
                f"{self._folder.parent} learned from {name}, and would now learn from "
                f"{self._source}. Restore the data to resume it, or choose another --workdir."
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._manager.close()
