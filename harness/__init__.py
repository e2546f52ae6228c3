"""Compare diffusion language model decoders on one loop, one timer and one scorer.

The names in `__all__` are the public interface. Importing the package loads neither torch nor any data.
"""

from ._api import generate, load_model
from ._canvas import Canvas, Forward, Positions, Prediction
from ._errors import HarnessError, Unsuitable, UsageError
from ._generation import Generation
from ._hooks import hookimpl
from ._loop import BlockLoop, FixedBlocks, Threshold
from ._models.info import ModelInfo
from ._models.spec import ModelSpec
from ._options import option
from ._paths import cache_dir, write_atomically
from ._policy import Asset, BlockPolicy, CommitPolicy, Context, Decoder, Knob, Loop, Steps
from ._rows import Row, read_table
from ._task import Sample, Score, Task, Verdict
from ._text import read_text
from ._training import Training
from ._verify import verify
from ._version import VERSION as __version__

__all__ = [
    "Asset",
    "BlockLoop",
    "BlockPolicy",
    "Canvas",
    "CommitPolicy",
    "Context",
    "Decoder",
    "FixedBlocks",
    "Forward",
    "Generation",
    "HarnessError",
    "Knob",
    "Loop",
    "ModelInfo",
    "ModelSpec",
    "Positions",
    "Prediction",
    "Row",
    "Sample",
    "Score",
    "Steps",
    "Task",
    "Threshold",
    "Training",
    "Unsuitable",
    "UsageError",
    "Verdict",
    "__version__",
    "cache_dir",
    "generate",
    "hookimpl",
    "load_model",
    "option",
    "read_table",
    "read_text",
    "verify",
    "write_atomically",
]
