"""The hardware that a run uses: its name for the summary, and making it repeat itself."""

import os
import platform
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch


def describe_hardware(device: torch.device) -> dict[str, Any]:
    """The kind of device with its model, such as "cuda (NVIDIA A100)". On CUDA, also where TF32 is allowed."""
    if device.type != "cuda":
        return {"hardware": f"{device.type} ({_processor()})", "tf32": None}
    # Reading the older allow_tf32 raises once anyone has set fp32_precision, whereas this reads both.
    backends = {"matmul": torch.backends.cuda.matmul, "convolution": torch.backends.cudnn.conv}  # type: ignore[attr-defined]
    has_tf32 = torch.cuda.get_device_capability(device) >= (8, 0) and os.environ.get("NVIDIA_TF32_OVERRIDE") != "0"
    tf32 = {name: has_tf32 and backend.fp32_precision == "tf32" for name, backend in backends.items()}
    return {"hardware": f"cuda ({torch.cuda.get_device_name(device)})", "tf32": tf32}


def _processor() -> str:
    with suppress(OSError):
        if name := re.search(r"^model name\s*:\s*(.+)", Path("/proc/cpuinfo").read_text(), re.MULTILINE):
            return name[1]
    return platform.processor() or platform.machine()


def prefer_deterministic_algorithms() -> None:
    """What Trainer(deterministic="warn") does: an operation with no deterministic form runs, and says so."""
    torch.use_deterministic_algorithms(True, warn_only=True)
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
