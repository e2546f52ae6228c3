"""One sample in flight: its loop, its KV cache, its counts, and the guards that hold for every plugin."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from .._api.canvas import Canvas, Forward, Prediction, checked_positions
from .._api.errors import DecoderError, HarnessError
from .._api.generation import Generation, find_answer
from .._api.policies import Loop
from .._models.description import ModelDescription
from .._models.info import ModelInfo
from .predict import NEEDS, Question
from .transformer import Transformer, Window

# Room for a decoder that remasks each position several times, while one that stalls is stopped.
FORWARDS_PER_POSITION = 16


@dataclass(frozen=True)
class Job:
    """One decode. `loop` is set up already, and is copied before use."""

    prompt: Sequence[int]
    loop: Loop
    gen_length: int
    stop: str = "canvas"
    stop_strings: Sequence[str] = ()
    seed: int = 0
    cache: str = "none"
    temperature: float = 0.0
    attention_block: int = 0
    extra: Any = None


class InFlight:
    def __init__(self, job: Job, model: ModelDescription, transformer: Transformer) -> None:
        model.check_fits(len(job.prompt), job.gen_length)
        self.job, self._model, self._transformer = job, model, transformer
        prompt, block = len(job.prompt), job.attention_block
        length = -(-(prompt + job.gen_length) // block) * block - prompt if block else job.gen_length
        self.canvas = Canvas(ModelInfo(model), job.prompt, length, cache=job.cache, seed=job.seed, extra=job.extra)
        self.done = False
        self.forwards = self.positions = 0
        self.seconds = 0.0
        self._budget = FORWARDS_PER_POSITION * length
        self._noise = np.random.default_rng([job.seed, 1]) if job.temperature else None
        self._cache: list[Tensor] | None = None
        self._cached_ids = np.empty(0, np.int64)
        self._answered = False
        self._at_answer: tuple[int, float] | None = None
        self._result: Any = None

    def begin(self) -> None:
        loop = copy.copy(self.job.loop)
        loop.start(self.canvas)
        self._steps = loop.run(self.canvas)
        if not hasattr(self._steps, "send"):
            raise DecoderError("run must be a generator that yields harness.Forward")
        self._advance(None)

    def answer(self, prediction: Prediction) -> None:
        """Hand the loop what it asked for, and take its next request."""
        window = self.window
        self.forwards += 1
        self.positions += len(window.ids)
        if window.block:
            self._cached_ids = self.canvas.sequence[: window.keys].copy()
        if np.isnan(prediction.confidence).any():
            raise HarnessError("the model gave NaN logits; its weights are damaged, or it overflows this --dtype")
        self._advance(prediction)

    def charge(self, seconds: float) -> None:
        self.seconds += seconds
        if self._at_answer is None and (self._answered or self.done):
            self._at_answer = self.forwards, self.seconds

    def _advance(self, prediction: Prediction | None) -> None:
        try:
            request = self._steps.send(prediction)  # type: ignore[arg-type]
        except StopIteration as end:
            self._result, self.done = end.value, True
            if left := int((self.canvas.tokens == self.canvas.model.mask_id).sum()):
                raise DecoderError(f"the decoder ended with {left} masks left") from None
            return
        if self._can_stop():
            self._steps.close()
            self.done = True
        elif self.forwards >= self._budget:
            raise DecoderError(f"the decoder did not end within its budget of {self._budget} forwards")
        else:
            self._prepare(request)

    def _can_stop(self) -> bool:
        canvas, block = self.canvas, self.job.attention_block
        if self._answered and not block:
            return False
        first_mask = int(canvas.masked.argmax())
        clean = canvas.tokens[:first_mask].tolist()
        if canvas.model.stop_ids.isdisjoint(clean):
            return False
        self._answered = True
        if self.job.stop == "answer":
            return True
        # Block-causal models are never trained on what follows the block that holds a stop token.
        whole = first_mask - (canvas.prompt_length + first_mask) % block if block else 0
        return whole > 0 and not canvas.model.stop_ids.isdisjoint(clean[:whole])

    def _prepare(self, request: Forward) -> None:
        canvas = self.canvas
        if not isinstance(request, Forward):
            raise DecoderError(f"run must yield harness.Forward, not {type(request).__name__}")
        positions = checked_positions(canvas, request.positions).astype(np.int64, copy=False)
        listed = positions.tolist()
        if not listed or listed != sorted(set(listed)):
            raise DecoderError("a forward needs sorted, distinct positions, at least one")
        if not NEEDS.issuperset(request.needs):
            raise DecoderError(f"needs must be a collection of {', '.join(sorted(NEEDS))}, not {request.needs!r}")
        # A draw for every position, so that a token does not depend on which other rows were asked for.
        draws = self._noise.random(canvas.length, np.float32)[positions] if self._noise else None
        self.question = Question(positions, request.needs, self.job.temperature, draws)
        self._refresh = request.refresh

    def make_window(self) -> Window:
        """What the next pass must compute. It allocates, so it runs where running out of memory is caught."""
        canvas, job = self.canvas, self.job
        ids, offset = canvas.sequence, canvas.prompt_length
        rows = self.question.positions + (offset - canvas.model.shifted)
        start, end, keys = 0, len(ids), len(ids)
        if block := job.attention_block:
            # Keys of a block are exact for as long as it and all before it hold the tokens they were made from.
            known = min(len(self._cached_ids), len(ids))
            changed = (self._cached_ids[:known] != ids[:known]).nonzero()[0]
            start = min(int(changed[0]) if changed.size else known, int(rows[0])) // block * block
            end = keys = min(keys, (int(rows[-1]) // block + 1) * block)
        elif job.cache != "none" and self.forwards and not self._refresh:
            ends = [int(rows[0]), int(self.question.positions[-1]) + offset]
            if len(canvas.block):
                ends += [int(canvas.block[0]) + offset, int(canvas.block[-1]) + offset]
            start = min(ends)
            end = max(ends) + 1 if job.cache == "dual" else end
        if self._cache is None and (block or job.cache != "none"):
            self._cache = self._transformer.new_cache(len(ids))
        self.window = Window(ids[start:end], start, rows - start, keys, self._cache, block)
        return self.window

    def outcome(self) -> Generation | Exception:
        canvas, length = self.canvas, self.job.gen_length
        model = self._model
        if canvas.sequence[: canvas.prompt_length].tolist() != list(self.job.prompt):
            return DecoderError("the decoder overwrote the prompt")
        tokens = np.where(canvas.masked, model.eos_id, canvas.tokens)[:length].tolist()
        tokens += [model.eos_id] * (length - len(tokens))
        assert self._at_answer
        return Generation(
            tokens,
            *find_answer(model, tokens, self.job.stop_strings),
            self.forwards,
            self.positions,
            self.seconds,
            *self._at_answer,
            block_seconds=canvas.policy_seconds["block"],
            commit_seconds=canvas.policy_seconds["commit"],
            result=self._result,
        )
