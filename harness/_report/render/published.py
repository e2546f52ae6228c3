"""Published figures, and the table that sets a run beside them."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path

from ..._api.errors import UsageError
from ..._api.options import split_spec
from ..._models.catalog import register_models
from ..._store.stored import StoredGroup
from ..analysis.labels import label_groups
from ..analysis.pairing import BASELINE
from ..analysis.results import Result
from ..files import read_text
from .cells import Cells, Table, number

PAPER = "paper"

_NAMES = ("model", "task", "decoder")
_FIGURES = ("accuracy", "tps", "speedup")
_LM_EVAL = "lm_eval_accuracy"
_PAPER_NOTE = (
    "Published: Table 1 of Wei et al., 'Early-Bird Decoding', on NVIDIA H100 GPUs at batch size 1, with generation "
    "length 512 and the whole test sets."
)

Figures = dict[str, float | None]
Published = dict[tuple[str, str], dict[str, Figures]]  # By model and task, then by decoder.


def published_table(results: Sequence[Result], source: str) -> Table:
    """`source` is PAPER or a CSV file. With no model and task in common, the published figures stand alone."""
    published = read_published(_paper_file() if source == PAPER else Path(source).expanduser())
    notes = [
        _PAPER_NOTE if source == PAPER else f"Published: {Path(source).name}.",
        "They are from other hardware and other code, so TPS is not comparable, and prompts may differ too.",
    ]
    entries, unmatched = [], set(published)
    for group, label in label_groups(result.row.group for result in results).items():
        keys = [key for name in _names(group) if (key := (name, group.task.lower())) in published]
        theirs = published[keys[0]] if keys else {}
        unmatched.difference_update(keys)
        for decoder, figures in theirs.items():
            for result in results:
                if result.row.group is group and result.row.decoder.lower() == decoder:
                    entries.append((str(label), result.row.label, "This run", _ours(result)))
                    if _by_lm_eval(result):
                        notes.append(f"On {group.task}, this run's accuracy is its {_LM_EVAL}, the published metric.")
            entries.append((str(label), decoder, "Published, on other hardware", _theirs(figures)))
        if theirs and source == PAPER and (length := group.settings.get("gen_length")) != 512:
            notes.append(f"Warning: this run has generation length {length}, not the paper's.")
    if entries and unmatched and source != PAPER:  # One of them may be a misspelling.
        notes.append(f"Not in this run: {'; '.join(f'{model} on {task}' for model, task in sorted(unmatched))}.")
    if entries:
        return Table.of("Beside published figures", entries, dict.fromkeys(notes), "published")
    for (model, task), decoders in published.items():
        entries += [(task, decoder, model, _theirs(figures)) for decoder, figures in decoders.items()]
    return Table.of(
        "Published figures, from other hardware. They cover no model and task of this run", entries, notes, "published"
    )


def _paper_file() -> Path:
    """A wheel has the repository's results/ inside the package; a checkout has it beside the package."""
    package = Path(__file__).parents[2]
    installed = package / "_results" / "table1.csv"
    return installed if installed.is_file() else package.parent / "results" / "table1.csv"


def _names(group: StoredGroup) -> list[str]:
    """The model's label, and its short name if it was given as a Hub id or as a folder named like one."""
    given = group.model.lower()
    if split_spec(given)[1]:  # With an adapter or another backend it is not the published model.
        return [given]
    known = {spec.source.rpartition("/")[2].lower(): spec.name for spec in register_models()}
    return [given, known.get(given.rpartition("/")[2], given)]


def _by_lm_eval(result: Result) -> bool:
    return result.row.group.task == "gsm8k" or _LM_EVAL in result.metrics


def _ours(result: Result) -> Cells:
    accuracy = result.metrics.get(_LM_EVAL) if _by_lm_eval(result) else result.accuracy
    # The published figures are at batch size 1, and against vanilla.
    single = result.row.group.batch_size == 1
    against_vanilla = single and result.baseline is not None and result.baseline.decoder == BASELINE
    cells = _theirs(
        {
            "accuracy": None if accuracy is None else 100 * accuracy,
            "tps": result.rate if single else None,
            "speedup": result.speedup if against_vanilla else None,
        }
    )
    status = result.row.status  # A partial figure does not belong beside a published one.
    return cells if status == "ok" else {**_theirs(dict.fromkeys(_FIGURES)), "Acc %": status.replace("scorer_", "")}


def _theirs(figures: Figures) -> Cells:
    return {
        "Acc %": number(figures["accuracy"], 2),
        "TPS": number(figures["tps"], 2),
        "Speed-up": number(figures["speedup"], 2, "x"),
    }


def read_published(path: Path) -> Published:
    published: Published = {}
    for line, cells in _lines(path):
        where = f"{path}, line {line}"
        model, task, decoder = (cells[name].lower() for name in _NAMES)
        if not (model and task and decoder):
            raise UsageError(f"{where}: a model, a task and a decoder are needed")
        if decoder in published.setdefault((model, task), {}):
            raise UsageError(f"{where}: {decoder} on {model} and {task} is there twice")
        published[model, task][decoder] = {name: _number(cells[name], name, where) for name in _FIGURES}
    if not published:
        raise UsageError(f"{path} has no rows below its header")
    accuracies = [figures["accuracy"] or 0 for decoders in published.values() for figures in decoders.values()]
    if 0 < max(accuracies) <= 1 or max(accuracies) > 100:
        raise UsageError(f"{path}: accuracy must be in percent, but its largest value is {max(accuracies):g}")
    return published


def _lines(path: Path) -> Iterator[tuple[int, dict[str, str]]]:
    """The rows below the header. The header is the first line that has our columns, which also gives the delimiter."""
    text = unicodedata.normalize("NFKC", read_text(path))
    for delimiter in ",;\t|":
        reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
        header: list[str] = []
        try:
            for cells in reader:
                names = [re.sub(r"[^a-z]", "", cell.lower()) for cell in cells]
                if {*_NAMES, *_FIGURES} <= set(names):
                    if twice := [name for name in (*_NAMES, *_FIGURES) if names.count(name) > 1]:
                        raise csv.Error(f"two columns are named {twice[0]}")
                    header = names
                elif header and "".join(cells).strip():
                    needed = max(map(header.index, (*_NAMES, *_FIGURES))) + 1
                    if len(cells) < needed or "".join(cells[len(header) :]).strip():
                        raise csv.Error(f"{len(cells)} fields, but the header has {len(header)}")
                    yield reader.line_num, {name: cell.strip() for name, cell in zip(header, cells, strict=False)}
        except csv.Error as error:
            raise UsageError(f"{path}, line {reader.line_num}: {error}") from None
        if header:
            return
    raise UsageError(f"{path} has no header with the columns {', '.join((*_NAMES, *_FIGURES))}")


def _number(text: str, name: str, where: str) -> float | None:
    if not text.strip("-"):
        return None
    digits = text.removesuffix({"accuracy": "%", "speedup": "x"}.get(name, "")).strip()
    if re.fullmatch(r"[1-9]\d{0,2},\d{3}", digits):
        raise UsageError(
            f"{where}: the comma in {name} '{text}' could mark decimals or thousands; write a point or none"
        )
    if not re.fullmatch(r"(\d{1,12}([.,]\d*)?|\.\d+)([eE][-+]?0?\d)?", digits):
        raise UsageError(f"{where}: {name} must be a plain number, not '{text}'")
    return float(digits.replace(",", "."))
