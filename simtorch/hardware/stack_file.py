"""A stack, such as a twin, as a .npz file of numbers and text. See docs/formats.md."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from simtorch.errors import InputError
from simtorch.files.arrays import FilePath, named_errors, read_npz
from simtorch.files.atomic import home_expanded, npz_bytes, write_files
from simtorch.nn.linearity import uncompiled
from simtorch.nn.stack import MetasurfaceStack
from simtorch.values import describe, rebuild

STACK_VERSION = 1


def save_stack(stack: MetasurfaceStack, path: FilePath) -> None:
    """Write a stack of simtorch's own layers and hops, atomically: its geometry, phases and calibration."""
    stack = uncompiled(stack)
    if not isinstance(stack, MetasurfaceStack):
        raise InputError(f"expected a MetasurfaceStack, got {type(stack).__name__}")
    if any(inner.errors is not None for inner in stack.nested()):
        raise InputError("a Device is no part of its stack, and would not be saved; detach it first")
    arrays: dict[str, np.ndarray] = {}

    def set_aside(tensor: Tensor) -> dict[str, str]:
        arrays[name := f"array_{len(arrays)}"] = tensor.numpy()
        return {"array": name}

    record = {
        "stack": describe(stack),
        "state": describe(stack.state_dict()),
        "double": stack.like().dtype == torch.complex128,
        "frozen": [name for name, parameter in stack.named_parameters() if not parameter.requires_grad],
    }
    try:
        _build(record)
    except InputError as error:
        raise InputError(f"{error}; save this stack's state_dict instead") from None
    text = json.dumps(record, default=set_aside)
    header = {"stack_version": np.array(STACK_VERSION), "record": np.array(text)}
    write_files({home_expanded(str(Path(path))): npz_bytes(header | arrays)})


def load_stack(path: FilePath) -> MetasurfaceStack:
    """Open a file of :func:`save_stack`, on the CPU. Nothing is unpickled."""
    arrays = read_npz(path)

    def fetch(entry: dict[str, Any]) -> Any:
        if entry.keys() != {"array"}:
            return entry
        if not (tensor := torch.tensor(arrays[entry["array"]])).isfinite().all():
            raise InputError("holds NaN or infinite values")
        return tensor

    with named_errors(path):
        if not {"stack_version", "record"} <= arrays.keys():
            raise InputError("is not a file of save_stack; open a design with load_design")
        if (found := arrays["stack_version"].tolist()) != STACK_VERSION:
            raise InputError(f"has version {found}, and this release reads {STACK_VERSION}; upgrade simtorch")
        try:
            return _build(json.loads(str(arrays["record"]), object_hook=fetch))
        except InputError:
            raise
        except (ValueError, TypeError, LookupError, AttributeError, RuntimeError) as error:
            raise InputError(f"is damaged ({' '.join(str(error).split())[:120]})") from None


def _build(record: dict[str, Any]) -> MetasurfaceStack:
    if not isinstance(stack := rebuild(record["stack"]), MetasurfaceStack):
        raise InputError("holds no stack")
    stack.to(torch.float64 if record["double"] else torch.float32).load_state_dict(record["state"])
    for name in record["frozen"]:
        stack.get_parameter(name).requires_grad_(False)
    return stack
