"""The choice of a device, on GPUs that are only mocks."""

import multiprocessing
from unittest import mock

import pytest
import torch

from hebbtorch.app import devices
from tests.command import QUICK, call, summary

NO_KERNEL = "CUDA error: no kernel image is available for execution on the device\nCompile with more"


@pytest.fixture
def gpus(monkeypatch):
    """Installs so many GPUs, of which the `broken` fail at their first operation."""

    def install(count, broken=()):
        ones = torch.ones

        def fake(*size, device=None, **options):
            if getattr(device, "type", None) == "cuda" and device.index in broken:
                raise RuntimeError(NO_KERNEL)
            return ones(*size, **options)

        monkeypatch.setattr(torch.cuda, "is_available", lambda: count > 0)
        monkeypatch.setattr(torch.cuda, "device_count", lambda: count)
        monkeypatch.setattr(torch, "ones", fake)

    return install


def test_auto_takes_the_first_gpu_that_works(gpus):
    gpus(3, broken=[0])
    assert devices.choose("auto") == (torch.device("cuda:1"), "it passed a test", False)
    with pytest.raises(ValueError, match=r"device=cuda:0 cannot be used.*no kernel image.*device=cpu"):
        devices.choose("cuda:0")


def test_a_gpu_without_kernels_leaves_the_job_to_the_cpu_and_says_so(gpus, tmp_path, capsys):
    gpus(1, broken=[0])
    assert call(tmp_path, *QUICK, "name=a") is None
    printed, stored = capsys.readouterr(), summary(tmp_path / "outputs/a")
    assert "Warning: Device: cpu, since cuda:0 failed a test: CUDA error: no kernel image" in printed.err
    assert "no kernel image" in stored["environment"]["device_reason"]
    assert "Device: cpu" in printed.out


@pytest.mark.parametrize(
    ("error", "has_unusable_gpu"),
    [
        ("The NVIDIA driver on your system is too old (found version 11040)", True),
        ("Found no NVIDIA driver", False),
    ],
)
def test_a_driver_that_does_not_start_is_the_reason(gpus, monkeypatch, error, has_unusable_gpu):
    gpus(0)
    monkeypatch.setattr(torch.backends.cuda, "is_built", lambda: True)
    monkeypatch.setattr(
        torch.cuda, "init", mock.Mock(side_effect=RuntimeError(f"{error}. Please update it."))
    )
    assert devices.choose("auto") == (torch.device("cpu"), f"CUDA did not start: {error}", has_unusable_gpu)


@pytest.mark.parametrize("setting", ["auto", "cuda", "cuda:1"])
def test_workers_spread_over_the_gpus_unless_one_is_named(gpus, monkeypatch, setting):
    gpus(3)
    chosen = []
    for worker in range(1, 5):
        monkeypatch.setattr(multiprocessing.current_process(), "name", f"LokyProcess-{worker}")
        chosen.append(devices.choose(setting).device.index)
    assert chosen == ([1] * 4 if ":" in setting else [0, 1, 2, 0])
