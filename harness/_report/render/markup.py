"""Tables as Markdown and LaTeX. Every cell is escaped: a note can quote a model's output."""

import re
from collections.abc import Iterable

from tabulate import tabulate

from .cells import WORDS, Table

# An underscore inside a word is plain text in Markdown, and option names are full of them.
_MARKDOWN = re.compile(r"[\\`*\[\]<>|&~$#]|(?<![a-zA-Z0-9])_|_(?![a-zA-Z0-9])")
_LIST_MARK = re.compile(r"^(\d+(?=[.)] )|(?=[-+][- ]))")
_CAPTION = "Accuracy, speed and cost of each decoder"
_LATEX = {
    **{char: f"\\{char}" for char in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}


def escape_markdown(text: str) -> str:
    return _LIST_MARK.sub(r"\1\\", _MARKDOWN.sub(r"\\\g<0>", text))


def escape_latex(text: str) -> str:
    return text.translate(str.maketrans(_LATEX)).replace("--", "-{}-")


def markdown(tables: Iterable[Table]) -> str:
    parts = []
    for table in tables:
        if table.title:
            parts.append(f"### {escape_markdown(table.title)}")
        # Markdown has one row of headings, so a model's name goes above its first column.
        names = [name if not place else "" for name, span in table.models for place in range(span)]
        heads = [escape_markdown(measure) for measure in table.measures]
        if names:
            heads = [f"{escape_markdown(name)}<br>{head}" for name, head in zip(names, heads, strict=True)]
        rows = []
        for section, lines in table.sections():
            rows.append([f"**{escape_markdown(section)}**", *[""] * len(heads)])
            rows += [[escape_markdown(cell) for cell in line] for line in lines]
        aligns = ["left", *("left" if measure in WORDS else "right" for measure in table.measures)]
        parts.append(tabulate(rows, ["Decoder", *heads], "pipe", colalign=aligns, disable_numparse=True))
        if table.notes:
            parts.append("\n".join(f"- {escape_markdown(note)}" for note in table.notes))
    return "\n\n".join(parts)


def latex(tables: Iterable[Table]) -> str:
    return "\n\n".join([r"% Needs \usepackage{booktabs,graphicx}", *map(_latex_table, tables)])


def _latex_table(table: Table) -> str:
    aligns = "l" + "".join("l" if measure in WORDS else "r" for measure in table.measures)
    lines = [r"\begin{table}", r"\centering", r"\small", r"\setlength{\tabcolsep}{3pt}"]
    lines.append(rf"\caption{{{escape_latex(table.title or _CAPTION)}}}")
    lines.append(rf"\label{{tab:{table.name}}}")
    lines.append(r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%")  # Shrinks, and never enlarges.
    lines += [rf"\begin{{tabular}}{{{aligns}}}", r"\toprule"]
    if table.models:
        names, rules, first = [""], "", 2
        for name, span in table.models:
            names.append(rf"\multicolumn{{{span}}}{{c}}{{{escape_latex(name)}}}")
            rules += rf"\cmidrule(lr){{{first}-{first + span - 1}}}"
            first += span
        lines += [" & ".join(names) + r" \\", rules]
    lines.append(" & ".join(map(escape_latex, ["Decoder", *table.measures])) + r" \\")
    for section, rows in table.sections():
        lines += [r"\midrule", rf"\multicolumn{{{len(aligns)}}}{{l}}{{\textit{{{escape_latex(section)}}}}} \\"]
        lines += [r"\quad{}" + " & ".join(map(escape_latex, row)) + r" \\" for row in rows]
    lines += [r"\bottomrule", r"\end{tabular}}", r"\par\smallskip\footnotesize\raggedright"]
    lines += [rf"{escape_latex(note)}\par" for note in table.notes]
    return "\n".join([*lines, r"\end{table}"])
