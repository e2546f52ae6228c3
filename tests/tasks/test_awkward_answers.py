"""Answers in awkward spellings, and rewritings of right and wrong answers that must keep their verdicts."""

import functools
import json
import re
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from harness._plugins.registry import Registry
from harness._scoring.judge import judge
from harness_tasks import score_math, score_number

# Model-written and model-labelled.
CASES = [json.loads(line) for line in Path(__file__).with_name("awkward_answers.jsonl").read_text().splitlines()]


@functools.cache
def task_and_samples(name, data):
    task = Registry().task(name)[1]
    return task, {sample.id: sample for sample in task.samples(data)}


@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case['task']}: {case['kind']}")
def test_awkward_answers(case, request):
    data = None if case["task"] == "humaneval" else request.getfixturevalue("reference") / "data"
    task, samples = task_and_samples(case["task"], data)
    score = judge(task, samples[str(case["id"])], case["response"])
    assert score.verdict == ("correct" if case["correct"] else "wrong"), score


# Each gives the answer A. B is a number that must not be taken for it.
PLACES = [
    r"\boxed{A}",
    r"\boxed {A} after B days",
    r"$\boxed A$ for B eggs",
    r"\fbox{A}, in B steps",
    "\x08oxed{A} in B steps",
    r"\\boxed{A} in B steps",
    r"\boxed{\boxed{A}} B",
    r"\boxed{\textbf{A}} B",
    r"\boxed{\color{red}{A}} B",
    r"\boxed{**A**} B",
    r"\boxed{x = A} B",
    r"\boxed{\text{Day B: } A}",
    r"\boxed{\text{Total} = A}",
    r"\boxed{\text{She has A apples.}}",
    r"\boxed{A \text{ meters in B weeks}}",
    r"\boxed{A \text{ (after B days)}}",
    r"\boxed{A\,\mathrm{m}^2}",
    r"\boxed{A \text{ km/h}}",
    r"\boxed{\$A}",
    r"so \[ \boxed{A \]",
    r"B, so $\boxed{A$.",
    "<|begin_of_box|>A<|end_of_box|> in B steps",
    r"I get \boxed{B}. No wait, \boxed{A}.",
    r"\boxed{B}, \boxed{A}",
    r"The final answer is $B$. I hope it is correct. Or rather \boxed{A}",
    "\\boxed{A}\n#### B",
    r"\boxed{A}, in the form \boxed{\text{your answer here}}",
    r"\boxed{A} \boxed{?} \boxed{\quad} \boxed{<answer>} \boxed{\phantom{0}} \boxed{\_\_}",
    r"\boxed{A}, written as \boxed{N}",
    r"It is A. Put it in \boxed{}.",
    r"<think>\boxed{B}</think>It is A.",
    r"\boxed{B}?</think>It is A.",
    r"[THINK]\boxed{B}[/THINK]It is A.",
    r"\boxed{A}<thinking>or \boxed{B}</thinking>",
    "<think>B\n<answer>A</answer>",
    r"<reasoning>\boxed{B}</reasoning><answer>A</answer>",
    "<reasoning>B and so \\boxed{A}</reasoning>\n<answer>",
    r"\boxed{\text{After B days, } A}",
    r"\boxed{A \text{ B-liter bottles}}",
    r"\boxed{A \, \frac{\text{km}}{\text{h}}}",
    r"#### A as \boxed{X}",
    '{"answer": A, "steps": B}',
    "#### A\nThe answer is based on B eggs.",
    "#### A\n### Problem 2\nTom has B.\n#### B",
    "#### A\n\nExample: Tom has B.\n#### B",
    "We get B.\nQuestion: How much for B eggs?\n\\boxed{A}",
    "#### A\nI checked it B times.",
    "#### A apples\nI checked it B times.",
    "#### Step B: add\nThat makes A.",
    "#### 1. Add the B eggs\nThat makes A.",
    "#### Final Answer\nA\n\nThis took B steps.",
    "<answer>\nA\n</answer> B",
    "<answer>After B days she has A apples.</answer> B",
    "Final answer: A\nChecked B times.",
    "**Final Answer:** **A** (checked B times)",
    "**Final Answer**\n\\[\nA\n\\]\nChecked B times.",
    "Final Answer: The final answer is $A$. I hope it is correct. B",
    "The answer is A bolts, not B.",
    "The answer is A because B is too many.",
    "The answer is A! I checked B times.",
    "The answer is B. No, the answer is A.",
    "The answer is not B. It is A.",
    "So the answer is: A, since B is too many",
    "Answer: A\nExplanation: B is too many.",
    "Answer: B eggs are left over.\nThey bring A dollars.",
    "We add.\n**Answer:** She makes **A** dollars in B days.",
    "The answer is found as follows:\nB, and then A",
    "She has A apples, not B.",
    "It takes A.</s> B",
    "It takes A.<end_of_turn>\\boxed{B}",
    "It takes A.<|end|><|user|>B",
    "#### A\n\nProblem: One pen costs B dollars. \\boxed{B}",
    "\\boxed{A}\n\n**Question 2:** What is B? \\boxed{B}",
    "It is A.\n\nQ: Tom has B pens. How many?\n#### B",
    "**Problem:** Tom has B pens.\n\\boxed{A}",
    "Given: B eggs.\n**Question:** What do B eggs bring?\n\\boxed{A}",
    "B eggs are left.\nQuestion: What do they bring?\n\\boxed{A}",
    "**Given:** B eggs.\n**Question:** What do they bring?\n**Solution:** They bring A.",
    "\\boxed{A}\n\nQ2: Tom has B pens. How many?\n\\boxed{B}",
    r"\boxed{A \text{ \$B bills}}",
    r"\boxed{A \text{ divisors of } B}",
    r"\boxed{A \text{ meters / B days}}",
    r"\boxed{P = Bs = A}",
    r"\framebox[2cm]{\colorbox{yellow}{A}} B",
    r"\boxed{A}, as \boxed{FinalAnswer}",
    "Answer: A dollars for B eggs",
    "Answer: A dollars per day.\nI checked it B times.",
    "Answer: She has B eggs left. She sells them for A dollars.",
    "Final answer: The perimeter is A inches for all B sides.",
    "Final answer: B glasses cost $A.",
    "She has $A$, which is more than $B$.",
]


def fill(place, answer, other):
    return "".join({"A": answer, "B": other}.get(part, part) for part in re.split(r"\b([AB])\b", place))


@pytest.mark.parametrize("score", [score_number, score_math])
@pytest.mark.parametrize("place", PLACES)
def test_both_maths_scorers_find_the_same_answer(score, place):
    response = fill(place, "18", "7")
    assert (score(response, "18").verdict, score(response, "7").verdict) == ("correct", "wrong")


@given(
    st.sampled_from([score_number, score_math]),
    st.sampled_from([place for place in PLACES if r"\boxed A" not in place]),
    st.integers(-(10**9), 10**9),
    st.sampled_from(["", ",", "{,}", r"\,", r",\!", "~", "\u202f"]),
    st.sampled_from(["-", "\u2212"]),
    st.sampled_from([1, -1, 1000]),
)
def test_a_spelling_changes_no_verdict(score, place, number, separator, minus, error):
    response = fill(place, f"{number:,}".replace(",", separator).replace("-", minus), "7")
    assert score(response, str(number)).verdict == "correct"
    assert score(response, str(number + error)).verdict == "wrong"


CHANGED = [
    *(r"A \text{ third}", r"A \text{ and five}", r"A \text{ (maybe 20)}"),
    *("Axyz", r"A \text{ times } 2", r"A \text{ times } x", r"A \text{ at most}", r"A \text{ below zero}"),
    *(r"A \text{ million}", r"A\text{ dozen}", "Ak", "A M", "Ax", "A x", r"A\pi", "Aπ", "A!", "A^n", "A²", "A½", "√A"),
    *(
        "x - A",
        "x + A",
        "A - x",
        "-A",
        "- A",
        r"-\,A",
        r"-\$A",
        r"\text{negative } A",
        "\u2013A",
        r"\pm A",
        "A+",
        "A_{16}",
    ),
    *(
        r"A \text{ or } 2",
        r"2 \text{ or A}",
        r"A \text{ or more}",
        r"A \text{ (or 2)}",
        "A, 2",
        "A-99",
        r"A \text{ to } 99",
    ),
    *(
        r"\text{not } A",
        r"\text{at least } A",
        r"\text{more than A}",
        r"\text{half of } A",
        "x > A",
        r"x \ne A",
        r"\le A",
    ),
    *(r"A \text{ and a half}", r"A \text{ squared}", r"A \text{ tenths}", r"A \text{ hours } 30 \text{ minutes}"),
    *(r"A.\overline{3}", "A.0000001", "A:30", "A i", r"\sqrt{A}", r"\log A", "x = 2, y = A", "10^A"),
    *("x^2 = A", "3x = A", "|x| = A", "x + y = A", r"2\theta = A", r"A00\%", r"A\% \text{ of } x", "A! = 6"),
    *(r"A \text{ (in millions)}", r"A \text{ in } 40", r"A \text{ with remainder } 2", r"A \text{ in octal}"),
]


@pytest.mark.parametrize("score", [score_number, score_math])
@pytest.mark.parametrize("form", CHANGED)
def test_what_changes_the_value_is_not_dropped(score, form):
    value = form.replace("A", "18")
    for response in (rf"18? \boxed{{{value}}}", f"#### ${value}$"):
        assert score(response, "18").verdict != "correct", response


@pytest.mark.parametrize("score", [score_number, score_math])
@pytest.mark.parametrize(
    ("response", "gold", "verdict"),
    [
        (r"\boxed{1.45 \text{ million}}", "1450000", "correct"),
        ("It costs 9 million dollars.", "9", "wrong"),
        ("It costs 70 thousand dollars.", "70000", "correct"),
        (r"\boxed{7 \times 10^4}", "70000", "correct"),
        (r"\boxed{2\tfrac12}", "2.5", "correct"),
        (r"\boxed{2½}", "2.5", "correct"),
        (r"\boxed{\text{twenty-one}}", "21", "correct"),
        ("The answer is three.", "3", "correct"),
        (r"\boxed{\text{minus } 10}", "-10", "correct"),
        (r"\boxed{-10^\circ\text{C}}", "-10", "correct"),
        ("\\boxed{\uff11\uff18}", "18", "correct"),
        (r"So it is $-\boxed{18}$", "18", "wrong"),
        (r"So it is $\boxed{18}$ million", "18", "wrong"),
        ("The change is - 10", "10", "wrong"),
        ("So it is x - 3", "3", "wrong"),
        *((f"It is {value}.", "18", "wrong") for value in ("**-**18", "-**18**", "-$18$", "$18$ million", "$18!$")),
        ("Final answer: It takes **18** million bolts in 2 days.", "18", "wrong"),
        ("It isn't $18$.", "18", "no_answer"),
        (r"\boxed{20 \text{ \$100 bills}}", "20", "correct"),
        (r"\boxed{0.1\overline{6}}", "1/6", "correct"),
        ("She earns 70 000 dollars.", "70000", "correct"),
        ("The answer is 18 or 20.", "18", "wrong"),
        ("The answer is 18 or 20.", "20", "wrong"),
        ("The answer is 9 * 2 = 18.", "18", "correct"),
        ("The answer is 18 (9 * 2 = 18).", "18", "correct"),
        (r"<think>\boxed{18}</think>", "18", "no_answer"),
        (r"<think>It may be \boxed{18}, but", "18", "no_answer"),
    ],
)
def test_values(score, response, gold, verdict):
    assert score(response, gold).verdict == verdict


def test_the_question_says_what_is_a_unit():
    assert score_number(r"\boxed{7 \text{ dozen}}", 7, question="How many dozens of eggs?").verdict == "correct"
    assert score_math(r"\boxed{101_2}", "101", question="Write 5 in base $2$.").verdict == "correct"
    assert score_math(r"\boxed{101_2}", "101", question="What is 100 + 1?").verdict == "wrong"
    assert score_math(r"\boxed{\text{Plane}}", r"\text{(B)}", question="(A) Line\n(B) Plane\n").verdict == "correct"


@pytest.mark.parametrize("score", [score_number, score_math])
@pytest.mark.parametrize(
    ("term", "question", "verdict"),
    [
        ("x^2", "Find $x^{2}$.", "correct"),
        ("x^2", "Solve $x^2 = 9$.", "wrong"),
        ("x + y", "Find $x+y+z$.", "wrong"),
        ("r_1 + r_2", "Find the sum of the roots.", "correct"),
    ],
)
def test_an_equation_is_an_answer_if_its_left_side_was_asked_for(score, term, question, verdict):
    assert score(rf"\boxed{{{term} = 9}}", "9", question=question).verdict == verdict


MATH = {  # A reference, spellings of it, and answers that differ from it.
    r"3\sqrt{13}": (
        ["3√13", "3√(13)", "3*sqrt(13)", r"\sqrt{117}", r"3\sqrt{13} \approx 10.82", r"3\sqrt{13} \text{ units}"],
        ["3", "13", "10.8", "3√14"],
    ),
    r"90^\circ": (
        ["90°", "90", r"90^{\circ}", r"90 \text{ degrees}", r"\theta = 90°"],
        [r"90 \text{ radians}", "-90°"],
    ),
    r"\frac{14}{3}": (["14/3", r"4\frac{2}{3}", "4 2/3", "4⅔", "4.666667", r"\dfrac{28}{6}"], ["4.67", "14", "3"]),
    r"12\pi": (["12π", "12 pi", r"12\pi \text{ cm}^2", r"\pi \cdot 12"], ["12", r"12\pi r"]),
    "52_8": (
        ["52", "52_{8}", "52₈", r"52 \text{ (base 8)}", r"52_{\text{eight}}", "(52)_8"],
        ["52_6", "52₉", "42", r"52 \text{ base 6}", "53_8"],
    ),
    ".0000672": (["0.0000672", r"6.72 \times 10^{-5}", "6.72e-5"], ["0.000067", "0.00006721", "0"]),
    r"\frac{1}{2^{99}}": (["2^{-99}"], [r"\frac{1}{2^{98}}"]),
    "(3,4]": (
        [r"3 < x \leq 4", "4 ≥ x > 3", r"x \in (3, 4]", r"\{x \mid 3 < x \le 4\}"],
        ["3 < x < 4", r"3 \le x \le 4", "[3,4]"],
    ),
    r"(5,\infty)": (["x > 5", "5 < x", "(5, ∞)", r"(5, +\infty)"], [r"x \ge 5", "x < 5", "5"]),
    r"x \in [-2,7]": (["[-2, 7]", r"-2 \le x \le 7"], ["-2 < x < 7"]),
    r"(-\infty, 2) \cup (3, \infty)": (
        [r"x < 2 \text{ or } x > 3"],
        ["2 < x < 3", "x > 3", r"x < 2 \text{ and } x > 4"],
    ),
    "(15,-29)": ([r"\left( 15, -29 \right)", "(15, \u221229)", "(x, y) = (15, -29)"], ["(-29, 15)", "15"]),
    "1,-2": (["-2, 1", r"x = 1 \text{ or } x = -2", r"1 \text{ and } -2", r"\{1, -2\}"], ["1", "1, -2, 3"]),
    r"1 \pm \sqrt{19}": (["1 ± √19", r"1 + \sqrt{19}, 1 - \sqrt{19}"], [r"1 + \sqrt{19}"]),
    "58,500": (["58500", r"58\,500", "58 500", r"\$58{,}500"], ["58.5", "500", "500, 58"]),
    "x=5": (["5", "x = 5"], ["x = -5", "y = 6"]),
    "5": (["2 + 3 = 5", "f(2) = 5"], ["2x + 1 = 5", "5t", "5s"]),
    "y = 2x + 3": (["y = 3 + 2x", "2x + 3"], ["y = 2x"]),
    "2k": (["2k", r"2 \cdot k"], ["2", "2000"]),
    "(a+5)(b+2)": (["(b+2)(a+5)", "ab + 2a + 5b + 10"], ["ab"]),
    "x^3+3x-6": (["x³ + 3x \u2212 6", "f(x) = x^3 + 3x - 6"], ["x^3 + 3x"]),
    r"\cot x": ([r"\cot(x)", "cot x", r"\frac{\cos x}{\sin x}"], [r"\tan x"]),
    r"\text{(C)}": (
        ["C", "(C)", r"\textbf{(C)}\ \text{Plane}", "C. Plane"],
        ["B", r"\text{(C) or (D)}", r"\text{(D) Cone}"],
    ),
    r"\text{east}": (["East", r"\textbf{east}"], ["seat", r"\text{west}", r"\text{not east}", r"\text{east or west}"]),
    r"\text{ellipse}": ([r"\text{an ellipse}"], [r"\text{circle}"]),
    r"5.4 \text{ cents}": (["5.4", r"\frac{27}{5}"], [r"5.4 \text{ dollars}"]),
    r"\begin{pmatrix} 1/5 \\ -18/5 \end{pmatrix}": (
        [r"\begin{bmatrix} 0.2 \\ -3.6 \end{bmatrix}"],
        [r"\begin{pmatrix} 1 \\ -18 \end{pmatrix}"],
    ),
}


@pytest.mark.parametrize("gold", MATH)
def test_maths_in_ordinary_spellings(gold):
    right, wrong = MATH[gold]
    for place in (r"\boxed{A}", "Answer: A", "So the final answer is $A$. I hope it is correct."):
        passed = [answer for answer in right + wrong if score_math(fill(place, answer, ""), gold).verdict == "correct"]
        assert passed == right, place


@pytest.mark.parametrize(
    ("response", "gold", "verdict"),
    [
        (r"\boxed{1} and \boxed{-2}", "1,-2", "correct"),
        (r"$x = \boxed{3}$, $x = \boxed{5}$ or $x = \boxed{7}$", "3, 5, 7", "correct"),
        (r"\boxed{1}. No wait, \boxed{-2}", "1,-2", "wrong"),
        (r"\boxed{3}, \boxed{1}, \boxed{-2}", "1,-2", "wrong"),
        (r"\boxed{x > 3 \text{ and } x \le 4}", "(3,4]", "correct"),
        (r"\boxed{x < 2 \text{ and } x > 3}", r"(-\infty, 2) \cup (3, \infty)", "wrong"),
        (r"\boxed{(1, 2)}", r"\begin{pmatrix} 1 \\ 2 \end{pmatrix}", "correct"),
        (r"\boxed{25\%}", r"\frac14", "correct"),
        (r"\boxed{\frac14\%}", r"\frac14", "wrong"),
        (r"\boxed{10\%}", "10", "correct"),
        (r"\boxed{|x| < 3}", "(-3, 3)", "correct"),
        (r"\boxed{(0, 9) U (9, inf)}", r"(0,9) \cup (9,\infty)", "correct"),
        (r"\boxed{15 < x < -29}", "(15,-29)", "wrong"),
        ("Final answer: Evelyn has the greatest speed.", r"\text{Evelyn}", "correct"),
        (r"\boxed{52}_6", "52_8", "wrong"),
        (r"\boxed{52}_{8}", "52_8", "correct"),
        (r"\boxed{58} and \boxed{500}", "58,500", "wrong"),
        (r"So the distance is $3\sqrt{13}$ units.", r"3\sqrt{13}", "correct"),
        (r"So the distance is 3\sqrt{13}.", "13", "wrong"),
        ("The point is (15, -29).", "(15,-29)", "correct"),
        ("The roots are 3, 5 and 7.", "3, 5, 7", "correct"),
        ("The roots are $1$ and $-2$.", "1,-2", "correct"),
        ("It is 18 or 20.", "20", "wrong"),
        ("So the fastest is **Evelyn**.", r"\text{Evelyn}", "correct"),
        ("Evelyn is fast, but the fastest is Carla.", r"\text{Evelyn}", "wrong"),
        ("So the graph is a plane, which is (C).", r"\text{(C)}", "correct"),
    ],
)
def test_maths_in_lists_and_prose(response, gold, verdict):
    assert score_math(response, gold).verdict == verdict
