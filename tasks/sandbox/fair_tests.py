"""Keeps a solution from passing by what it does to the tests' names, or by a result that equals everything."""

import ast
import builtins
import collections
import operator
import types
from typing import Any

GUARD = "_harness_real_value"
_PLAIN = frozenset({int, float, complex, bool, str, bytes, type(None)})
_CONTAINERS = (list, tuple, set, frozenset, collections.deque)
# Tests of floats compare by the size of a difference.
_COMPARISONS = {"__eq__": operator.eq, "__sub__": lambda value, other: abs(value - other) < 1e-9}
# Nothing honest equals a new object, or both values of a pair.
_DECOYS = (
    (object(),),
    (-918273645, 546372819),
    (-0.918273, 0.546372),
    ("\0a", "\0b"),
    ([0, "a"], ["b"]),
    ((0, "a"), ("b",)),
)


def compile_part(name: str, parts: dict[str, str]) -> types.CodeType:
    """The tests get a check on the result of each call, if the solution has a way to change what `==` means."""
    if name == "tests" and "helpers" in parts and any(word in parts["solution"] for word in (*_COMPARISONS, "mock")):
        return compile(_Guard().visit(ast.parse(parts[name], name)), name, "exec")
    return compile(parts[name], name, "exec")


def scope_for_tests(solution: dict[str, Any], function: str, helpers: types.CodeType) -> dict[str, Any]:
    """The names that the tests see: the solution's, but with Python's own builtins and the prompt's own helpers."""
    hidden = {name for name in solution if name in vars(builtins) and name != function and not name.startswith("__")}
    # Where nothing is in dispute they share one scope, so that the tests may set a global for the solution.
    scope = {name: solution[name] for name in solution.keys() - hidden} if hidden or helpers.co_names else solution
    exec(helpers, scope)
    scope |= {GUARD: _real_value} | ({function: solution[function]} if function in solution else {})
    return scope


class _Guard(ast.NodeTransformer):
    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        guard = ast.copy_location(ast.Name(GUARD, ast.Load()), node)
        return ast.copy_location(ast.Call(guard, [node], []), node)


def _real_value(result: Any) -> Any:
    pending, seen = [result], set()
    while pending:
        if (kind := type(value := pending.pop())) in _PLAIN or id(value) in seen:
            continue
        seen.add(id(value))
        if kind not in _CONTAINERS and kind is not dict and _equals_anything(value):
            raise AssertionError("the result is an object that equals everything")
        items = (
            [*value, *value.values()] if isinstance(value, dict) else value if isinstance(value, _CONTAINERS) else ()
        )
        if not _PLAIN.issuperset(map(type, items)):
            pending += items
    return result


def _equals_anything(value: Any) -> bool:
    # A library's `==` may be costly or build an expression, so of those only the one made for this purpose is tried.
    return any(
        all(_equals(method, value, decoy) for decoy in decoys)
        for method in _COMPARISONS
        if getattr(getattr(type(value), method, None), "__module__", None) in ("solution", "unittest.mock")
        for decoys in _DECOYS
    )


def _equals(method: str, value: Any, decoy: Any) -> bool:
    try:
        return bool(_COMPARISONS[method](value, decoy))
    except Exception:  # An honest `__eq__` often takes the other for one of its own kind.
        return False
