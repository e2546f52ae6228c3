"""The numeric scorer: the last box, else the last number, compared as a number."""

import re
from fractions import Fraction

from harness import Score, Verdict

_LONGEST = 400  # Characters of one number; Python refuses to convert integers of some thousand digits.
_BOX = re.compile(r"\\(?:boxed|fbox)\s*\{")
_DECIMAL = r"(?:\d{1,3}(?:,\d{3})+(?!\d)(?:\.\d+)?|\d+(?:\.\d+)?|(?<![\w.])\.\d+)(?:[eE][-+]?\d{1,3}(?!\d))?"
# A dash straight after a word, a number or a bracket is a hyphen or a subtraction.
_NUMBER = re.compile(rf"(?P<minus>(?<![\w)\]}}%-])-)?(?P<top>{_DECIMAL})(?:/(?P<bottom>{_DECIMAL}))?")
_REWRITES = [
    (re.compile(pattern), replacement)
    for pattern, replacement in (
        ("[\u2212\u2013]", "-"),
        (r"(?<=\d)(?:\{,\}|,\\!\s?|\\,|\\ |[\u00a0\u2009\u202f])(?=\d{3}(?!\d))", ","),
        (r"\\?[$\u20ac\u00a3\u00a5]", ""),
        (r"\\[dt]?frac\s*\{\s*(-?[\d.,]+)\s*\}\s*\{\s*([\d.,]+)\s*\}", r" \1/\2"),
        (r"\\[dt]?frac\s*(\d)(\d)", r" \1/\2"),
        (r"- (?=[\d.,]+/)(?<!\d- )(?<!\d - )", "-"),
        (r"(?<=[a-zA-Z]{2})\}?\^\{?[23]\}?|(?<=\bm)\}?\^\{?[23]\}?", ""),  # The power of a unit.
    )
]
# In a box, these make the value something other than the one number that is written.
_OPERATOR = re.compile(
    r"\\(?:sqrt|pi|[dt]?frac|pm|times|cdot|log|ln|sin|cos|tan|[lg]eq?|neq?)(?![a-z])|[<>]\s*-?\d|[+\u221a\u03c0]"
)


def last_box(text: str) -> str | None:
    """What the last `\\boxed{}` holds, placeholders aside. One that is never closed ends with its line."""
    end = len(text)
    for box in reversed(list(_BOX.finditer(text))):
        rest, depth = text[box.end() : end].partition("</")[0], 1
        content = re.split(r"\n|\\[\])]", rest, maxsplit=1)[0]
        for brace in re.finditer(r"\\.|[{}]", rest):
            depth += {"{": 1, "}": -1}.get(brace[0], 0)
            if not depth:
                content = rest[: brace.start()]
                break
        if content.strip().strip(".\u2026"):
            return content.strip()
        end = box.start()
    return None


def parse_number(text: str) -> Fraction | None:
    """The value of a text that is one number and nothing else, such as `$1,250.00`, `3/4` or `15%`."""
    match = _NUMBER.fullmatch(_plain(text).strip().removeprefix("+").removesuffix("%").removesuffix("\\").strip())
    return _value(match) if match else None


def score_number(response: str, gold: str | int | float) -> Score:
    """Judge the last `\\boxed{}` of a response, else its last number."""
    expected = parse_number(str(gold))
    if expected is None:
        return Score(Verdict.ERROR, reason=f"the reference answer {gold!r} is not a number")
    if (extracted := last_box(response)) is not None:
        where, result = "box", _plain(extracted).rpartition("=")[2].strip().removeprefix("+")
        result = re.sub(r"^-\s+", "-", re.sub(r"(?<=\d):00\b", "", result))  # A full hour is its number.
        numbers = list(_NUMBER.finditer(result))
        if len(numbers) != 1 or _OPERATOR.search(result):
            return Score(Verdict.WRONG, extracted, "the last box does not hold one number")
    elif numbers := list(_NUMBER.finditer(_plain(response))):
        where, extracted = "number", numbers[-1][0]
    else:
        return Score(Verdict.NO_ANSWER, reason="no box and no number")
    if _equal(_value(numbers[-1]), expected):
        return Score(Verdict.CORRECT, extracted, f"the last {where} equals {gold}")
    return Score(Verdict.WRONG, extracted, f"the last {where} is not {gold}")


def _plain(text: str) -> str:
    for pattern, replacement in _REWRITES:
        text = pattern.sub(replacement, text)
    return text


def _value(match: re.Match[str]) -> Fraction | None:
    if len(match[0]) > _LONGEST:
        return None
    top, bottom = (Fraction(part.replace(",", "")) for part in (match["top"], match["bottom"] or "1"))
    return (-top if match["minus"] else top) / bottom if bottom else None


def _equal(value: Fraction | None, expected: Fraction) -> bool:
    if value is None or expected.denominator == 1:
        return value == expected
    return abs(value - expected) * 10**12 <= abs(expected)  # A reference may have been through a float.
