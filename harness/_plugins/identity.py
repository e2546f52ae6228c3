"""A hash of a plugin's source, so that an edit makes its stored records stale."""

import ast
import sys
from collections.abc import Iterator
from pathlib import Path

from .._files.digest import digest, file_digest


def source_digest(*classes: type) -> str:
    """Hash the files that define the classes and their bases, and the plugin's own files that those import.

    The core is left out: it raises its own version when its results change, so an upgrade keeps old records.
    """
    seen: set[Path] = set()
    for cls in classes:
        for base in cls.__mro__:
            top = base.__module__.partition(".")[0]
            file = getattr(sys.modules.get(base.__module__), "__file__", None)
            if file and file.endswith(".py") and top != "harness" and top not in sys.stdlib_module_names:
                _visit(Path(file), top, Path(getattr(sys.modules.get(top), "__file__", None) or file), seen)
    return digest(sorted(file_digest(path) for path in seen))


def _visit(file: Path, top: str, top_file: Path, seen: set[Path]) -> None:
    if file in seen or not file.is_file():
        return
    seen.add(file)
    for module in _imports(file, top, top_file):
        _visit(module.with_name(module.name + ".py"), top, top_file, seen)
        _visit(module / "__init__.py", top, top_file, seen)


def _imports(file: Path, top: str, top_file: Path) -> Iterator[Path]:
    """Where the modules that `file` imports would lie, if they belong to the plugin."""
    for node in ast.walk(ast.parse(file.read_bytes())):
        if isinstance(node, ast.Import):
            level, names = 0, [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            level, stem = node.level, [node.module] if node.module else []
            names = stem + [".".join([*stem, alias.name]) for alias in node.names]
        else:
            continue
        for name in names:
            first, *rest = name.split(".")
            if level:
                yield file.parents[level - 1].joinpath(first, *rest)
            elif top_file.name == "__init__.py":
                if first == top:
                    yield top_file.parent.joinpath(*rest)
            elif first != "harness" and top_file.parent.name not in ("site-packages", "dist-packages"):
                yield top_file.parent.joinpath(first, *rest)  # A lone file may import its neighbours.
