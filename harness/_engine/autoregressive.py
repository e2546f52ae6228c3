"""Autoregressive baselines: transformers' own `generate` with its KV cache, under the same timer rules."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from time import perf_counter

import torch

from .._api.errors import UsageError
from .._api.generation import Generation, find_answer
from .._models.description import ModelDescription
from .._models.devices import out_of_memory, synchronize
from .driver import WARM_UP_STEPS, Outcome, too_large
from .sequence import Job


class AutoregressiveDriver:
    batch_limit = 1

    def __init__(self, model: ModelDescription, devices: Sequence[torch.device], dtype: torch.dtype) -> None:
        import transformers

        if len(devices) > 1:
            raise UsageError(f"{model.name} is autoregressive, and runs on one device only")
        self.model, self.devices = model, devices
        transformers.logging.disable_progress_bar()
        network, report = transformers.AutoModelForCausalLM.from_pretrained(
            model.checkpoint.folder, dtype=dtype, trust_remote_code=False, output_loading_info=True
        )
        if report["missing_keys"]:  # transformers would fill them with random numbers.
            raise UsageError(f"{model.checkpoint.folder}: the tensor {min(report['missing_keys'])} is missing")
        self.network = network.to(devices[0]).eval()
        # Greedy like every other row, whatever sampling or penalties the checkpoint recommends.
        self.network.generation_config = transformers.GenerationConfig(
            do_sample=False, use_cache=True, eos_token_id=sorted(model.stop_ids), pad_token_id=model.eos_id
        )

    def decode(self, jobs: Iterable[Job], batch_size: int = 1) -> Iterator[tuple[int, Outcome]]:
        for index, job in enumerate(jobs):
            self.model.check_fits(len(job.prompt), job.gen_length)
            yield index, self._generate(job)

    def warm_up(self, job: Job) -> None:
        self._generate(replace(job, gen_length=min(job.gen_length, WARM_UP_STEPS)))

    @torch.inference_mode()
    def _generate(self, job: Job) -> Generation:
        prompt = torch.tensor([job.prompt], device=self.devices[0])
        synchronize(self.devices)
        began = perf_counter()
        try:
            output = self.network.generate(
                prompt, attention_mask=torch.ones_like(prompt), max_new_tokens=job.gen_length
            )
        except (RuntimeError, MemoryError) as error:
            if out_of_memory(error):
                raise too_large(self.model, self.devices) from None
            raise
        synchronize(self.devices)
        seconds = perf_counter() - began
        new = output[0, len(job.prompt) :].tolist()
        tokens = new + [self.model.eos_id] * (job.gen_length - len(new))
        answer = find_answer(self.model, tokens, job.stop_strings)
        return Generation(tokens, *answer, len(new), len(job.prompt) + len(new) - 1, seconds, len(new), seconds)
