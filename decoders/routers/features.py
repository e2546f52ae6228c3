"""What the routers see. Decoding and training both come here, so the two cannot drift apart."""

import math

import numpy as np
from numpy.typing import NDArray

from harness import Canvas, Positions, Prediction


def visible_masks(canvas: Canvas, window: int | None, block_length: int) -> Positions:
    """LBS's input: every mask, or those of the active window."""
    masks = canvas.masks()
    if window is None:
        return masks
    start = int(masks[0])
    if canvas.model.block_causal:  # Its window starts where the attention block does.
        start -= (start + canvas.prompt_length) % block_length
    return masks[: masks.searchsorted(start + window)]


def normalised_entropy(canvas: Canvas, prediction: Prediction) -> NDArray[np.floating]:
    return prediction.entropy / math.log(canvas.model.vocab_size)


def lps_features(canvas: Canvas, prediction: Prediction) -> NDArray[np.float32]:
    """Confidence, entropy, gap, mask ratio and position for the whole block, from a prediction at its masks."""
    block = canvas.block
    masked = canvas.masked[block]
    features = np.empty((len(block), 5), np.float32)
    features[:, :3] = 1, 0, 1  # A committed position is certain.
    features[masked, 0] = prediction.confidence
    features[masked, 1] = normalised_entropy(canvas, prediction)
    features[masked, 2] = prediction.margin
    features[:, 3] = len(prediction.positions) / len(block)
    features[:, 4] = (block - block[0]) / len(block)
    return features
