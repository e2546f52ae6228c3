from types import SimpleNamespace

import pytest
import torch


@pytest.fixture
def gpus(monkeypatch):
    """Four H100s, as far as torch can tell without a context on any. Opening one fails the test."""
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    answers = {
        "is_available": True,
        "device_count": 4,
        "get_arch_list": ["sm_75", "sm_80", "sm_90"],
        "get_device_capability": (9, 0),
        "get_device_name": "NVIDIA H100",
        "get_device_properties": SimpleNamespace(total_memory=80 * 10**9),
    }
    for name in answers:
        monkeypatch.setattr(torch.cuda, name, lambda *_, name=name: answers[name])
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: pytest.fail(f"opened a context on {device}"))
    return answers
