"""The floating-point operations of a window's matrix products and attention, at two for each multiplication."""

from .._models.architecture import Architecture
from .window import Window


class Arithmetic:
    def __init__(self, sizes: Architecture) -> None:
        queries, values = sizes.heads * sizes.head_size, sizes.kv_heads * sizes.head_size
        # Multiplications for one token, in the steps before and after a layer's attention.
        self._values, self._before = sizes.width * values, sizes.width * (queries + 2 * values)
        self._after = [sizes.width * (queries + _mlp(sizes, layer)) for layer in range(sizes.layers)]
        self._for_each_key, self._head = 2 * queries, sizes.width * sizes.vocab
        self._after_inner = sum(self._after[:-1])

    def __call__(self, window: Window) -> int:
        layers, count, outputs = len(self._after), len(window.ids), len(window.outputs)
        attention = self._for_each_key * window.keys
        if tally := window.by_layer:
            work = zip(tally.computed, self._after, strict=True)
            total = sum(rows * (self._before + attention + after) for rows, after in work)
            total += tally.projected * self._values
        else:  # The last layer goes on with the outputs only.
            total = count * (layers * self._before + (layers - 1) * attention + self._after_inner)
            total += outputs * (attention + self._after[-1])
            total += min(window.attention, layers) * count * attention // 2
        return 2 * (total + outputs * self._head)


def _mlp(sizes: Architecture, layer: int) -> int:
    """The columns of the width's length that a token meets in a layer's MLP."""
    if sizes.experts and sizes.sparse(layer):
        experts = sizes.experts
        return experts.count + 3 * experts.width * (experts.per_token + experts.shared)
    return 3 * sizes.mlp
