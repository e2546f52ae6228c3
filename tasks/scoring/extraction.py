"""Finds the solution in a response: the code that defines a function, without the model's own tests and prints."""

import ast
import bisect
import builtins
import re
import symtable
import textwrap
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

_LONGEST = 100_000  # Characters that are searched; a canvas holds far fewer.
_FENCE = re.compile(r"```+[ \t]*(?:[\w+#-]*[ \t]*(?:\n|\Z)|python3?[ \t]+)?")
_FUNCTIONS = (ast.FunctionDef, ast.AsyncFunctionDef)
_DEFINITIONS = (*_FUNCTIONS, ast.ClassDef)
_UNREADABLE = (SyntaxError, ValueError, RecursionError, MemoryError)
_LOCK = threading.RLock()

Block = list[ast.stmt]


@contextmanager
def _parsing() -> Iterator[None]:
    """Neither the parser of Python 3.11 nor the warning filters are safe across threads."""
    with _LOCK, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def extract_code(response: str, function: str, tests: str = "", prompt: str = "") -> str | None:
    """The code that `function` and the tests need, or None if the response holds no readable definition."""
    text = re.sub(r"\r\n?", "\n", response[:_LONGEST])
    pieces = _FENCE.split(text)
    # A response that goes on from a prompt starts inside a fence, so text on either side of one may be code.
    texts = [(piece, index == len(pieces) - 1) for index, piece in enumerate(pieces)]
    fenced, bare = texts[1::2], texts[::2]
    with _parsing():
        try:
            blocks = [[_statements(_dedent(piece), cut) for piece, cut in group] for group in (fenced, bare)]
            if prompt:
                blocks.append([_statements(_continue(prompt, piece), cut) for piece, cut in [*bare[:1], *fenced[:1]]])
            for group in blocks:
                if found := [block for block in group if _defines(block, function)]:
                    # A later definition corrects an earlier one, unless the canvas ran out in the middle of it.
                    cut_off = len(found) > 1 and len(pieces) % 2 == 0 and found[-1] is blocks[0][-1]
                    chosen = found[-2 if cut_off else -1]
                    others = [node for block in blocks[0] if block is not chosen for node in block]
                    return _unparse(_needed(chosen, others, function, tests))
        except _UNREADABLE:
            pass
    return None


def readable_part(source: str) -> str:
    """The top-level statements of `source` that are valid Python."""
    with _parsing():
        return _unparse(_statements(source, cut=False))


def undefined_calls(tests: str) -> list[str]:
    """The functions that tests call without defining them, outermost first and builtins last. Raises SyntaxError."""
    with _parsing():
        tree = ast.parse(tests)
        free = _globals_read(tests) - {name for node in tree.body for name in _binds(node)}
    calls = [node.func for node in ast.walk(tree) if isinstance(node, ast.Call)]
    names = dict.fromkeys(call.id for call in calls if isinstance(call, ast.Name) and call.id in free)
    return sorted(names, key=lambda name: hasattr(builtins, name))


def runnable_tests(tests: str, function: str | None) -> tuple[str, str]:
    """A user's tests, with a call to each `check(candidate)` or `test_*()` that they only define, and the function
    that they test. Raises ValueError for tests that would pass whatever the solution."""
    called = [name for name in undefined_calls(tests) if name != "print"]
    with _parsing():
        body, used = ast.parse(tests).body, _globals_read(tests)
    if not (function := function or next(iter(called), None)):
        raise ValueError("they call no function; name its column with `function`")
    for node in body:
        if isinstance(node, ast.FunctionDef) and node.name not in used:
            if node.name == "check" and len(node.args.args) == 1:
                tests += f"\ncheck({function})"
            elif node.name.startswith("test"):
                tests += f"\n{node.name}()"
        elif isinstance(node, ast.If) and "__name__" in ast.unparse(node.test):
            raise ValueError("what is under `if __name__` does not run; write plain asserts")
        elif isinstance(node, ast.ClassDef) and node.name.lower().startswith("test") and node.name not in used:
            raise ValueError(f"nothing runs the class {node.name}; write plain asserts")
    with _parsing():
        if function not in _globals_read(tests):
            raise ValueError(f"they never use {function}")
    if not re.search(r"assert|raise", tests):
        raise ValueError("they assert nothing")
    return tests, function


def _unparse(block: Block) -> str:
    return "\n".join(map(ast.unparse, block))


def _dedent(text: str) -> str:
    """Code in a Markdown list is indented as a whole; a body that opens with a nested helper must stay as it is."""
    return text if re.search(r"^return\b", flat := textwrap.dedent(text), re.MULTILINE) else flat


def _continue(prompt: str, text: str) -> str:
    if not re.match(r"\n*[ \t]", text):  # Many tools strip the indent of a response's first line.
        if not re.search(r"^\s*return\b", text, re.MULTILINE):
            return ""
        flat = re.search(r"^return\b", text, re.MULTILINE)
        text = textwrap.indent(text, "    ") if flat else "    " + text.lstrip("\n")
    return prompt.rstrip() + "\n" + text


def _statements(text: str, cut: bool) -> Block:
    """Every top-level statement that parses. A broken one is dropped whole: its first half might pass by luck.

    If the text may be `cut` off, its last statement may lose its last line.
    """
    lines = text.rstrip().split("\n")
    starts = [at for at, line in enumerate(lines) if at == 0 or line[:1] not in " \t#"] + [len(lines)]
    found: Block = []
    first = 0
    while first < len(starts) - 1:
        last = len(starts) - 1
        while last > first:
            try:
                found += ast.parse("\n".join(lines[starts[first] : starts[last]])).body
                break
            except _UNREADABLE as error:
                broken = starts[first] + (getattr(error, "lineno", None) or 1) - 1
                if cut and last == len(starts) - 1 and broken == len(lines) - 1 and broken > starts[last - 1]:
                    return found + _statements("\n".join(lines[starts[first] : broken]), cut=False)
                last = min(last, bisect.bisect_right(starts, broken)) - 1
        first = max(last, first + 1)
    return found


def _defines(block: Block, function: str) -> bool:
    """A signature with only a docstring repeats the question."""
    for node in block:
        if isinstance(node, _FUNCTIONS) and node.name == function:
            if not all(isinstance(part, ast.Expr) and isinstance(part.value, ast.Constant) for part in node.body):
                return True
        elif isinstance(node, (ast.ClassDef, ast.Assign)) and function in _binds(node):
            return True
    return False


def _needed(chosen: Block, others: Block, function: str, tests: str) -> Block:
    """The statements that the function and the tests depend on. Other blocks only supply what the chosen lacks."""
    own = {name for node in chosen for name in _binds(node)}
    spare = [node for node in others if not _binds(node) & own and _binds(node)]
    nodes = [node for node in [*spare, *chosen] if not _is_demonstration(node, function)]
    reads = {node: _globals_read(ast.unparse(node)) for node in nodes}
    variables = {name for node in nodes if isinstance(node, (ast.Assign, ast.AnnAssign)) for name in _binds(node)}
    helpers = {node.name: reads[node] for node in nodes if isinstance(node, _FUNCTIONS)}
    writes = {node: _binds(node) | _changes(node, function, helpers, variables) for node in nodes}
    wanted = {function, "*"} | _globals_read(tests)
    kept: set[ast.stmt] = set()
    while fresh := [node for node in nodes if node not in kept and writes[node] & wanted]:
        kept.update(fresh)
        wanted.update(*(reads[node] for node in fresh))
    ordered = [node for node in nodes if node in kept]
    return sorted(ordered, key=lambda node: getattr(node, "module", None) != "__future__")


def _is_demonstration(node: ast.stmt, function: str) -> bool:
    if isinstance(node, _DEFINITIONS) or function in _binds(node):
        return False
    names = {part.id for part in ast.walk(node) if isinstance(part, ast.Name)}
    calls = {getattr(part.func, "id", None) for part in ast.walk(node) if isinstance(part, ast.Call)}
    return isinstance(node, (ast.Assert, ast.Return)) or "__name__" in names or bool(calls & {function, "input"})


def _outside_definitions(node: ast.AST) -> Iterator[ast.AST]:
    yield node
    if not isinstance(node, (*_DEFINITIONS, ast.Lambda, ast.comprehension)):
        for child in ast.iter_child_nodes(node):
            yield from _outside_definitions(child)


def _binds(node: ast.stmt) -> set[str]:
    """The global names that a statement assigns. "*" stands for any."""
    names = set()
    for part in _outside_definitions(node):
        if isinstance(part, _DEFINITIONS):
            names.add(part.name)
        elif isinstance(part, ast.alias):
            names.add((part.asname or part.name).partition(".")[0])
        elif isinstance(part, ast.Name) and isinstance(part.ctx, ast.Store):
            names.add(part.id)
    return names | {"*"} if getattr(node, "module", None) == "__future__" else names


def _changes(node: ast.stmt, function: str, helpers: dict[str, set[str]], variables: set[str]) -> set[str]:
    """The names whose values a statement may change in place, as when it fills a table. "*" stands for any."""
    names = set()
    for part in _outside_definitions(node):
        if isinstance(part, (ast.Subscript, ast.Attribute)) and isinstance(part.ctx, ast.Store):
            names.add(_root(part))
        elif isinstance(part, _DEFINITIONS):
            names.update(_root(decorator) for decorator in part.decorator_list if _root(decorator) in helpers)
        elif isinstance(part, ast.Expr) and isinstance(call := part.value, ast.Call):
            callee = _root(call)
            if "setrecursionlimit" in ast.unparse(call.func):
                names.add("*")
            elif callee != "print" and function not in helpers.get(callee, ()):
                names |= {callee, *map(_root, call.args), *helpers.get(callee, ())} & variables
    return names


def _root(node: ast.expr) -> str:
    while isinstance(node, (ast.Attribute, ast.Subscript, ast.Call)):
        node = node.func if isinstance(node, ast.Call) else node.value
    return node.id if isinstance(node, ast.Name) else ""


def _globals_read(source: str) -> set[str]:
    try:
        tables = [symtable.symtable(source, "<code>", "exec")]
    except SyntaxError:  # Running it will say why.
        return set()
    names = set()
    for table in tables:
        tables += table.get_children()
        names |= {symbol.get_name() for symbol in table.get_symbols() if symbol.is_referenced() and symbol.is_global()}
    return names
