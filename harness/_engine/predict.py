"""From logits to what policies read, with a single transfer to the host for the whole pass."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .._api.canvas import Positions, Prediction
from .transfer import download, upload

NEEDS = frozenset({"entropy", "margin", "probs"})


@dataclass(slots=True)
class Question:
    """What one sequence wants from its rows. `draws` are uniform numbers, one a row, used at a temperature."""

    positions: Positions
    needs: Collection[str]
    temperature: float = 0.0
    draws: NDArray[np.float32] | None = None


def predict(logits: Tensor, questions: Sequence[Question], mask_id: int) -> list[Prediction]:
    needs = {need for question in questions for need in question.needs}
    probs = logits.softmax(-1, dtype=torch.float32)
    logits.select(1, mask_id).fill_(-torch.inf)
    tokens = logits.max(-1, keepdim=True).indices
    spans, at = [], 0
    for question in questions:
        span = slice(at, at := at + len(question.positions))
        spans.append(span)
        if question.draws is not None:
            tokens[span] = _sample(logits[span], question.temperature, question.draws)

    columns = {"tokens": tokens.float(), "confidence": probs.gather(1, tokens)}  # float32 holds ids up to 2^24.
    if "entropy" in needs:
        columns["entropy"] = probs.clamp_min(1e-30).log_().mul_(probs).sum(-1, keepdim=True).neg_()
    if "margin" in needs:
        columns["margin"] = probs.topk(2).values.diff().neg_()
    host = dict(zip(columns, download(torch.cat(list(columns.values()), 1)).T, strict=True))
    ids, confidence = host["tokens"].astype(np.int64), host["confidence"]

    predictions = []
    for question, span in zip(questions, spans, strict=True):
        extras: dict[str, Any] = {need: (probs if need == "probs" else host[need])[span] for need in question.needs}
        predictions.append(Prediction(question.positions, ids[span], confidence[span], **extras))
    return predictions


def _sample(logits: Tensor, temperature: float, draws: NDArray[np.float32]) -> Tensor:
    """Inverts the distribution at draws made on the host, so a seed means the same on any device and in any batch."""
    exact = logits.float()
    cumulative = ((exact - exact.amax(-1, keepdim=True)) / max(temperature, 1e-30)).softmax(-1).cumsum(-1)
    uniform = upload(1 - draws, logits.device)[:, None]  # In (0, 1].
    return torch.searchsorted(cumulative, uniform * cumulative[:, -1:]).clamp_max(logits.shape[1] - 1)
