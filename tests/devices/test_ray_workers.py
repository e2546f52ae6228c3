"""How Ray is started, and a pool of its workers under a caller that changes its mind."""

import os
import sys
from types import SimpleNamespace

import pytest

import harness
from harness._run.connection import connect, layout
from harness._run.request import Placement


class Node:
    def start_head_processes(self):
        self.start_api_server()

    def start_api_server(self):
        pytest.fail("the API server was started")


class Renamed:
    def start_head_processes(self):
        self.start_dashboard()


class Bypassed(Renamed):
    start_api_server = Node.start_api_server


@pytest.fixture
def ray(monkeypatch):
    """As much of Ray as starting it touches. `started` has the arguments and surroundings of each start."""
    node, constants = SimpleNamespace(Node=Node), SimpleNamespace(ENABLE_RAY_CLUSTER=True)
    monkeypatch.setitem(sys.modules, "ray._private.node", node)
    monkeypatch.setitem(sys.modules, "ray._private.ray_constants", constants)
    started = []

    def init(address, **options):
        node.Node().start_head_processes()
        started.append((options["num_gpus"], os.environ.get("CUDA_VISIBLE_DEVICES"), constants.ENABLE_RAY_CLUSTER))

    resources = {"CPU": 8, "GPU": 2}
    parts = {"node": node, "constants": constants, "started": started}
    return SimpleNamespace(__version__="9.9", init=init, cluster_resources=lambda: resources, **parts)


@pytest.mark.parametrize(("visible", "given"), [(None, "2,3"), ("7,5,GPU-a1, 0", "GPU-a1,0")])
def test_ray_gets_only_the_gpus_that_were_asked_for(ray, gpus, monkeypatch, visible, given):
    if visible:
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
    placement = Placement("cuda:2", workers=2)
    connect(ray, placement)
    assert ray.started == [(2, given, False)] and os.environ.get("CUDA_VISIBLE_DEVICES") == visible
    assert layout(ray, placement, started=True) == (2, "cuda:0", 1, 1)


def test_a_running_cluster_cannot_honour_an_index_and_says_so(ray, capsys):
    assert layout(ray, Placement("auto", ray="auto"), started=False) == (2, "cuda:0", 1, 1)
    assert not capsys.readouterr().err
    layout(ray, Placement("cuda:1", ray="auto"), started=False)
    assert "picks the GPUs itself" in capsys.readouterr().err


@pytest.mark.parametrize("change", [Renamed, Bypassed, None])
def test_a_ray_that_cannot_be_kept_off_the_network_is_never_started(ray, change):
    if change:
        ray.node.Node = change
    else:
        del ray.constants.ENABLE_RAY_CLUSTER
    with pytest.raises(harness.HarnessError, match=r"Ray 9\.9 off the network.*--ray ADDRESS"):
        connect(ray, Placement("cpu", workers=2))
    assert not ray.started
