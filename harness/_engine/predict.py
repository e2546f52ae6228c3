"""From logits to what policies read, with a single transfer to the host for the whole pass."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .._api.canvas import Positions
from .._api.errors import DecoderError
from .._api.forward import Prediction
from .transfer import download, upload

NEEDS = frozenset({"entropy", "margin", "probs", "logits"})


@dataclass(slots=True)
class Question:
    """What one sequence wants from its rows. `draws` are uniform numbers, one a row, used at a temperature.

    A `banned` token gets no probability. A `deferred` one can be chosen, and then has a confidence of 0.
    """

    positions: Positions
    needs: Collection[str]
    temperature: float = 0.0
    draws: NDArray[np.float32] | None = None
    banned: Sequence[int] = ()
    deferred: Sequence[int] = ()


def predict(logits: Tensor, questions: Sequence[Question], mask_id: int) -> list[Prediction]:
    needs = {need for question in questions for need in question.needs}
    spans, at = [], 0
    for question in questions:
        spans.append(slice(at, at := at + len(question.positions)))
        for token in question.banned:
            logits[spans[-1], token].fill_(-torch.inf)
    raw = logits.to(torch.float32, copy=True) if "logits" in needs else None
    probs = logits.softmax(-1, dtype=torch.float32)
    for question, span in zip(questions, spans, strict=True):
        if question.deferred:
            probs[span] = _without(logits[span], question.deferred)
    logits.select(1, mask_id).fill_(-torch.inf)
    tokens = logits.max(-1, keepdim=True).indices
    for question, span in zip(questions, spans, strict=True):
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
    tables: dict[str, Any] = {**host, "probs": probs, "logits": raw}
    for question, span in zip(questions, spans, strict=True):
        extras: dict[str, Any] = {need: tables[need][span] for need in question.needs}
        if "logits" in extras:
            extras["rescore"] = partial(_rescore, question, mask_id)
        predictions.append(Prediction(question.positions, ids[span], confidence[span], **extras))
    return predictions


def _without(logits: Tensor, tokens: Sequence[int]) -> Tensor:
    exact = logits.to(torch.float32, copy=True)
    for token in tokens:
        exact.select(1, token).fill_(-torch.inf)
    return exact.softmax(-1)


def _rescore(question: Question, mask_id: int, positions: Positions, logits: Tensor) -> Prediction:
    if logits.dim() != 2 or len(logits) != len(positions):
        raise DecoderError("with_logits needs a row of logits for each position of the prediction")
    draws = None if question.draws is None else question.draws[question.positions.searchsorted(positions)]
    return predict(logits.clone(), [replace(question, positions=positions, needs=(), draws=draws)], mask_id)[0]


def _sample(logits: Tensor, temperature: float, draws: NDArray[np.float32]) -> Tensor:
    """Inverts the distribution at draws made on the host, so a seed means the same on any device and in any batch."""
    exact = logits.float()
    cumulative = ((exact - exact.amax(-1, keepdim=True)) / max(temperature, 1e-30)).softmax(-1).cumsum(-1)
    uniform = upload(1 - draws, logits.device)[:, None]  # In (0, 1].
    return torch.searchsorted(cumulative, uniform * cumulative[:, -1:]).clamp_max(logits.shape[1] - 1)
