"""The hash by which a record names the sample that it answers."""

from .._api.task import Sample
from .._files.digest import digest


def prompt_key(sample: Sample) -> str:
    messages = [dict(message) for message in sample.messages or ()]
    return digest(sample.id, sample.prompt, *messages)
