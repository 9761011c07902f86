"""A checkpoint: nested dictionaries of tensors and plain values, in one file that runs no code."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError
from safetensors.torch import load, save

from torchlong.errors import InputError
from torchlong.io.runs.upgrade import upgrade_checkpoint

CHECKPOINT = "checkpoint.safetensors"
_VERSION = 4


def write_checkpoint(content: dict[str, Any], folder: Path) -> None:
    """Aside and then moved in, so that neither a kill nor a full disk harms the last one."""
    tensors: dict[str, torch.Tensor] = {}

    def outline(node: Any) -> Any:
        if isinstance(node, torch.Tensor):
            tensors[name := str(len(tensors))] = node.cpu().contiguous().clone()
            return {"tensor": name}
        if isinstance(node, dict):
            return {"entries": {name: outline(value) for name, value in node.items()}}
        return {"value": node}

    text = json.dumps({"version": _VERSION, "content": outline(content)}).encode()
    tensors["outline"] = torch.frombuffer(bytearray(text), dtype=torch.uint8)
    tensors["digest"] = torch.frombuffer(bytearray(_digest(tensors)), dtype=torch.uint8)
    partial = folder / f".{CHECKPOINT}.partial"
    try:
        write_durably(partial, save(tensors))
        partial.replace(folder / CHECKPOINT)
    finally:
        partial.unlink(missing_ok=True)


def read_checkpoint(folder: Path) -> dict[str, Any]:
    def filled(node: dict[str, Any]) -> Any:
        if "tensor" in node:
            return tensors[node["tensor"]].clone()
        if "entries" in node:
            return {name: filled(value) for name, value in node["entries"].items()}
        return node["value"]

    try:
        with torch.device("cpu"):  # safetensors puts empty tensors on the default device
            tensors = load((folder / CHECKPOINT).read_bytes())
        saved = json.loads(tensors["outline"].numpy().tobytes())
        if saved["version"] <= _VERSION:
            if tensors.pop("digest").numpy().tobytes() != _digest(tensors):
                raise ValueError("its content does not match its digest")
            upgrade_checkpoint(content := filled(saved["content"]), saved["version"])
            return content
    except (OSError, ValueError, KeyError, TypeError, SafetensorError) as error:
        raise InputError(
            f"{folder / CHECKPOINT} is damaged ({error}). Copy it again from its source, or start "
            "afresh with --overwrite."
        ) from error
    raise InputError(f"{folder / CHECKPOINT} is from a newer torchlong. Upgrade to resume it.")


def write_durably(path: Path, content: bytes) -> None:
    """Through to the disk, so that a later rename never outlives the content in a power cut."""
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def _digest(tensors: dict[str, torch.Tensor]) -> bytes:
    digest = hashlib.sha256()
    for name in sorted(tensors):
        array = tensors[name].numpy()
        digest.update(f"{name} {array.dtype} {array.shape}".encode() + array.tobytes())
    return digest.digest()
