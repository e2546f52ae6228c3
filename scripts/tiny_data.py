"""The embedded model's tokenizer and its masked training batches."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import torch
from tokenizers import Tokenizer, decoders, models, pre_tokenizers, trainers
from torch import Tensor

from harness_tasks.tiny.code_problems import CodeProblem, code_training_stream
from harness_tasks.tiny.math_problems import MathProblem, equation_stream, math_training_stream
from harness_tasks.tiny.split import Dice

BOS, EOS, EOT, MASK = "<|startoftext|>", "<|endoftext|>", "<|eot_id|>", "<|mdm_mask|>"
CHAT_TEMPLATE = "{{ bos_token }}{% for m in messages %}{{ (m.content | trim) + '<|eot_id|>\\n' }}{% endfor %}"
BLOCK_LENGTH = 16
CANVAS_LENGTHS = {64: 76, 32: 4, 48: 8, 80: 4, 96: 8}

Example = tuple[list[int], list[int]]


def training_problems(seed: str, math_share: float) -> Iterator[MathProblem | CodeProblem]:
    dice, math, code = Dice(f"mix/{seed}"), math_training_stream(seed), code_training_stream(seed)
    while True:
        yield next(math) if dice.chance(math_share) else next(code)


def train_tokenizer() -> Tokenizer:
    """Byte-level BPE, merged until every word and number of the training text is one token."""
    tokenizer = Tokenizer(models.BPE())
    tokenizer.pre_tokenizer = pre_tokenizers.Sequence(
        # AdaBlock ends its blocks at newlines, so a newline must not merge with the indentation after it.
        [pre_tokenizers.Split("\n", "isolated"), pre_tokenizers.ByteLevel(add_prefix_space=False)]
    )
    tokenizer.decoder = decoders.ByteLevel()
    trainer = trainers.BpeTrainer(initial_alphabet=pre_tokenizers.ByteLevel.alphabet(), show_progress=False)
    problems = islice(training_problems("tokenizer", 0.5), 5000)
    tokenizer.train_from_iterator([text for p in problems for text in (p.prompt, p.solution)], trainer)
    tokenizer.add_special_tokens([BOS, EOS, EOT, MASK])
    return tokenizer


def token_id(tokenizer: Tokenizer, text: str) -> int:
    (token,) = tokenizer.encode(text).ids
    return token


def example_groups(tokenizer: Tokenizer, size: int, math_share: float) -> Iterator[list[Example]]:
    """Groups of (prompt, answer) whose prompts have one length, so that attention needs no padding mask."""
    waiting: dict[int, list[Example]] = defaultdict(list)
    for problem in training_problems("weights", math_share):
        prompt = tokenizer.encode(f"{BOS}{problem.prompt}{EOT}\n").ids
        waiting[len(prompt)].append((prompt, tokenizer.encode(problem.solution + EOT).ids))
        if len(waiting[len(prompt)]) == size:
            yield waiting.pop(len(prompt))


@dataclass(frozen=True)
class Batch:
    tokens: Tensor
    rows: Tensor
    targets: Tensor
    weights: Tensor


def masked_batch(examples: list[Example], canvas_length: int, mask_id: int, eos_id: int) -> Batch:
    """Mask each answer block-wise (clean, then one noisy block, then all masks) or uniformly."""
    prompts = torch.tensor([prompt for prompt, _ in examples])
    canvas = torch.tensor([(answer + [eos_id] * canvas_length)[:canvas_length] for _, answer in examples])
    lengths = (canvas != eos_id).sum(1, keepdim=True)
    position = torch.arange(canvas_length)

    def per_example() -> Tensor:
        return torch.rand(len(examples), 1)

    # Blocks start inside the answer, since a block of padding teaches nothing. Half start off the fixed grid,
    # as those of the adaptive decoders do.
    start = (per_example() * lengths).long()
    start = torch.where(per_example() < 0.5, start - start % BLOCK_LENGTH, start)
    uniform = per_example() < 0.2
    noisy = uniform | ((position >= start) & (position < start + BLOCK_LENGTH))
    later = ~uniform & (position >= start + BLOCK_LENGTH)
    ratio = 0.1 + per_example()
    in_focus = noisy & (torch.rand(canvas.shape) < ratio)
    # Far positions are mostly padding or unknowable: a sample of them is enough, and saves the head's time.
    rows = in_focus | (later & (torch.rand(canvas.shape) < 0.15))
    # The diffusion loss weights a token by 1 / ratio; the square root keeps that emphasis with less variance.
    weights = torch.where(in_focus, ratio.rsqrt(), 0.5)
    return Batch(
        tokens=torch.cat([prompts, canvas.masked_fill(in_focus | later, mask_id)], 1),
        rows=torch.cat([torch.zeros_like(prompts, dtype=torch.bool), rows], 1),
        targets=canvas[rows],
        weights=weights[rows],
    )


def drill_batches(tokenizer: Tokenizer, size: int) -> Iterator[Batch]:
    """Rows of bare equations with their results masked: far more arithmetic per token than a word problem has."""
    equations = equation_stream("weights")
    while True:
        texts = [BOS + "".join(f" {equation}." for equation in islice(equations, 6)) for _ in range(size)]
        tokens = torch.tensor([tokenizer.encode(text).ids for text in texts])
        rows = tokens.roll(1, 1) == tokenizer.encode(" =").ids[0]
        masked = tokens.masked_fill(rows, token_id(tokenizer, MASK))
        yield Batch(masked, rows, targets=tokens[rows], weights=torch.ones(int(rows.sum())))
