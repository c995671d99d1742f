"""Chooses the CPU or a GPU, and says why when a GPU that is there cannot be used."""

from __future__ import annotations

import os
import platform
import shutil
import warnings
from pathlib import Path

import torch

_OWN_BUILD = "set EDGESPLIT_PYTHON to a Python whose torch was built for it"


def _first_line(text: object) -> str:
    return f"{text}".strip().partition("\n")[0][:300].rstrip(".")


def _obstacle(index: int) -> str | None:
    """Why this GPU cannot be used."""
    build = f"torch {torch.__version__}"
    if torch.version.cuda is None and torch.version.hip is None:
        return f"{build} was built without CUDA. To use the GPU, {_OWN_BUILD}"
    # torch gives its reason, such as a driver that is too old, only as a warning.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    if index >= count:
        said = f" ({_first_line(caught[0].message)})" if caught else ""
        return (
            f"{build}, built for CUDA {torch.version.cuda}, sees {count} GPUs{said}. Update the driver, or {_OWN_BUILD}"
        )
    try:
        # A card that the build has no kernels for is listed all the same, and fails only at its first sum.
        ones = torch.ones(2, 2, device=torch.device("cuda", index))
        (ones @ ones).sum().item()
    except RuntimeError as error:
        if "out of memory" in f"{error}":
            raise
        major, minor = torch.cuda.get_device_capability(index)
        return (
            f"{build} cannot run on {torch.cuda.get_device_name(index)}, which is sm_{major}{minor} "
            f"({_first_line(error)}). It has kernels for {', '.join(torch.cuda.get_arch_list())}, so {_OWN_BUILD}"
        )
    return None


def _has_nvidia_gpu() -> bool:
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return False
    signs = (Path("/proc/driver/nvidia"), Path("/etc/nv_tegra_release"))
    return shutil.which("nvidia-smi") is not None or any(sign.exists() for sign in signs)


def choose_device(processor: str) -> tuple[torch.device, str | None]:
    """Also gives the reason, if `auto` had to pass over a GPU."""
    if processor == "cpu":
        return torch.device("cpu"), None
    index = int(processor.partition(":")[2] or 0)
    obstacle = _obstacle(index)
    if obstacle is None:
        return torch.device("cuda", index), None
    if processor != "auto":
        raise ValueError(f"{processor} cannot be used: {obstacle}, or use cpu")
    return torch.device("cpu"), f"{obstacle}." if _has_nvidia_gpu() else None


def versions(device: torch.device) -> dict[str, str]:
    cuda = torch.version.cuda if device.type == "cuda" else None
    return {"python": platform.python_version(), "torch": f"{torch.__version__}", **({"cuda": cuda} if cuda else {})}


def describe(device: torch.device, why_no_gpu: str | None) -> dict[str, object]:
    """As `EngineHardware` in `engine.ts`."""
    if device.type == "cpu":
        return {"kind": "cpu", "threads": torch.get_num_threads(), **({"whyNoGpu": why_no_gpu} if why_no_gpu else {})}
    card = torch.cuda.get_device_properties(device)
    facts: dict[str, object] = {"kind": "cuda", "index": device.index, "name": card.name}
    # ROCm answers as CUDA does, but its figures mean something else.
    if torch.version.hip is None:
        facts.update(multiprocessors=card.multi_processor_count, computeCapability=f"{card.major}.{card.minor}")
    # Before 2.5, torch tells no UUID.
    if hasattr(card, "uuid"):
        facts["uuid"] = f"GPU-{card.uuid}".replace("GPU-GPU-", "GPU-")
    # A GPU that shares the host's memory has none of its own, and CUDA would count the host's caches as used.
    if not card.is_integrated:
        facts["freeMemoryBytes"] = torch.cuda.mem_get_info(device)[0]
    return facts
