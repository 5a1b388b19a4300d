"""The hardware that a run uses: its name for the summary, and making it repeat itself."""

import os
import platform
import re
from contextlib import suppress
from pathlib import Path

import torch


def describe_hardware(device: torch.device) -> str:
    """Torch's name for the kind of device, and the model, such as "cuda (NVIDIA A100)"."""
    return f"{device.type} ({torch.cuda.get_device_name(device) if device.type == 'cuda' else _processor()})"


def _processor() -> str:
    with suppress(OSError):
        if name := re.search(r"^model name\s*:\s*(.+)", Path("/proc/cpuinfo").read_text(), re.MULTILINE):
            return name[1]
    return platform.processor() or platform.machine()


def prefer_deterministic_algorithms() -> None:
    """What Trainer(deterministic="warn") does: an operation with no deterministic form runs, and says so."""
    torch.use_deterministic_algorithms(True, warn_only=True)
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
