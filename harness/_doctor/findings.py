"""What a check reports, and how that is shown without giving away a secret."""

import os
import re
import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from .._api.errors import describe
from .._models.devices import out_of_memory

REPORT_IT = "Report it, with this output"
_SECRET_NAME = re.compile("TOKEN|SECRET|PASSWORD|CREDENTIAL|KEY")
_SECRET_TEXT = re.compile(r"\bhf_[A-Za-z0-9]{20,}|(?<=Bearer )[^\s'\"]+|(?<=://)[^/\s]+(?=@)|(?<=\w\?)\S+=\S+")


@dataclass(frozen=True)
class Finding:
    status: Literal["ok", "warn", "skip", "FAIL"]
    title: str
    detail: str
    remedy: str = ""

    def __str__(self) -> str:
        head = f"{self.status:<5} {self.title:<24} {self.detail}"
        remedy = textwrap.wrap(redacted(self.remedy), 108, break_long_words=False, break_on_hyphens=False)
        return "\n      ".join([redacted(head), *remedy])


def attempt(title: str, remedy: str, check: Callable[[], Finding]) -> Finding:
    """A check that raises has failed, and the others still run."""
    try:
        return check()
    except Exception as error:
        if os.environ.get("HARNESS_DEBUG"):
            raise
        busy = "Free the device's memory, or name another with --device."
        return Finding("FAIL", title, describe(error), busy if out_of_memory(error) else remedy)


def redacted(text: str) -> str:
    """An error of the Hub's client can quote a header or a signed address, and a path names the user."""
    from huggingface_hub import constants

    secrets = [value.strip() for name, value in os.environ.items() if _SECRET_NAME.search(name.upper())]
    if os.access(constants.HF_TOKEN_PATH, os.R_OK):
        secrets.append(Path(constants.HF_TOKEN_PATH).read_text(errors="replace").strip())
    for secret in sorted(secrets, key=len, reverse=True):
        text = text.replace(secret, "***") if len(secret) >= 8 else text
    home = os.path.expanduser("~").rstrip(os.sep)
    return _SECRET_TEXT.sub("***", text.replace(home + os.sep, "~" + os.sep) if home else text)
