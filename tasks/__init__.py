"""The built-in tasks."""

from harness import Task, hookimpl


@hookimpl
def register_tasks() -> list[type[Task]]:
    return []
