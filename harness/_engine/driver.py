"""Runs decodes on a transformer, packing their forwards into shared passes. This is the harness's only timer."""

import sys
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from time import perf_counter

import torch

from .._api.errors import HarnessError
from .._api.generation import Generation
from .._models.description import ModelDescription
from .._models.devices import out_of_memory, release_memory, synchronize
from .predict import predict
from .sequence import InFlight, Job
from .transformer import Transformer

Outcome = Generation | Exception
WARM_UP_STEPS = 4


class Driver:
    """
    Attributes:
        batch_limit: the most sequences known to fit in memory; it halves when a pass runs out.
    """

    def __init__(self, model: ModelDescription, transformer: Transformer, devices: Sequence[torch.device]) -> None:
        self.model, self.transformer, self.devices = model, transformer, devices
        self.batch_limit = sys.maxsize

    def decode(self, jobs: Iterable[Job], batch_size: int = 1) -> Iterator[tuple[int, Outcome]]:
        """Yield each job's index with its result or its error, as it ends.

        The clock runs only inside `_round`: making a job and using a result are never timed.
        """
        new = enumerate(jobs)
        again: deque[tuple[int, Job]] = deque()
        active: dict[int, InFlight] = {}
        while True:
            fresh = []
            while len(active) < min(batch_size, self.batch_limit):
                if (item := again.popleft() if again else next(new, None)) is None:
                    break
                active[item[0]] = InFlight(item[1], self.model, self.transformer)
                fresh.append(item[0])
            if not active:
                return
            errors = self._round(active, fresh)
            if errors is None:
                # The overflow starts over, which frees its caches; the seed makes it give the same tokens.
                self.batch_limit = len(active) // 2
                again.extend((index, active.pop(index).job) for index in list(active)[self.batch_limit :])
                release_memory()
                print(f"warning: out of memory; going on with batches of {self.batch_limit}", file=sys.stderr)
                continue
            for index in [index for index, sequence in active.items() if sequence.done or index in errors]:
                sequence = active.pop(index)
                yield index, errors[index] if index in errors else sequence.outcome()

    def warm_up(self, job: Job) -> None:
        """Take a job's first steps and drop it, so that no timed decode pays for loading kernels or libraries."""
        active = {0: InFlight(job, self.model, self.transformer)}
        for step in range(WARM_UP_STEPS):
            if self._round(active, [] if step else [0]) or active[0].done:
                break

    @torch.inference_mode()
    def _round(self, active: dict[int, InFlight], fresh: list[int]) -> dict[int, Exception] | None:
        """One pass for every sequence. Returns the errors by job, or None if the batch must shrink."""
        if fresh:
            synchronize(self.devices)
        began = perf_counter()
        errors: dict[int, Exception] = {}
        for index in fresh:
            try:
                active[index].begin()
            except (Exception, SystemExit) as error:
                errors[index] = _failure(error)
        waiting = {index: sequence for index, sequence in active.items() if not sequence.done and index not in errors}
        predictions = []
        if waiting:
            try:
                logits = self.transformer([sequence.make_window() for sequence in waiting.values()])
                predictions = predict(logits, [sequence.question for sequence in waiting.values()], self.model.mask_id)
            except (RuntimeError, MemoryError) as error:
                if not out_of_memory(error):
                    raise
                if len(waiting) == 1 == len(active):
                    raise too_large(self.model, self.devices) from None
                return errors or None  # Failed sequences leave first; the pass is then tried again.
        for (index, sequence), prediction in zip(waiting.items(), predictions, strict=True):
            try:
                sequence.answer(prediction)
            except (Exception, SystemExit) as error:
                errors[index] = _failure(error)
        if any(sequence.done for sequence in active.values()):
            synchronize(self.devices)
        share = (perf_counter() - began) / len(active)
        for sequence in active.values():
            sequence.charge(share)
        return errors


def too_large(model: ModelDescription, devices: Sequence[torch.device]) -> HarnessError:
    return HarnessError(
        f"out of memory on {devices[0]} with a single sequence of {model.name}. Finished records are kept; "
        "try a lower --gen-length, --dtype bfloat16, or split the layers with --device cuda:0+cuda:1"
    )


def _failure(error: BaseException) -> Exception:
    return error if isinstance(error, Exception) else HarnessError(f"the decoder called exit({error})")
