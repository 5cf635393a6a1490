"""An emulated accelerator named ``second``: CPU tensors in a wrapper that refuses to mix with the CPU's.

Like Apple's, it has no double precision. A backend cannot be unregistered, so import this only in a process
of its own.
"""

import torch
from lightning.pytorch.accelerators import AcceleratorRegistry, CPUAccelerator
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("second")
torch.autograd.set_multithreading_enabled(False)
DEVICE, aten = torch.device("second", 0), torch.ops.aten
COUNTS = {"operations": 0, "waits": 0}
# What a real accelerator also accepts with tensors on the CPU.
CROSSING = {aten._to_copy, aten.copy_, aten.index, aten.index_put_, aten._has_compatible_shallow_copy_type}


class Second(torch.Tensor):
    def __new__(cls, inner):
        if inner.dtype in (torch.float64, torch.complex128):
            raise TypeError("the second device has no double precision")
        layout = {"strides": inner.stride(), "storage_offset": inner.storage_offset()}
        with torch.inference_mode(inner.is_inference()):
            self = cls._make_wrapper_subclass(cls, inner.shape, dtype=inner.dtype, device=DEVICE, **layout)
        torch._C._set_conj(self, inner.is_conj())
        torch._C._set_neg(self, inner.is_neg())
        self.inner = inner
        return self

    __torch_function__ = torch._C._disabled_torch_function_impl

    @classmethod
    def __torch_dispatch__(cls, operation, types, arguments=(), keywords=None):
        return run(operation, arguments, keywords or {})

    def tolist(self):
        return self.cpu().tolist()

    def __repr__(self):
        return f"Second({self.inner})"


def run(operation, arguments, keywords):
    tensors = [each for each in tree_leaves((arguments, keywords)) if isinstance(each, torch.Tensor)]
    wrapped, target = [each for each in tensors if isinstance(each, Second)], keywords.get("device")
    arrives = target is not None and target.type == DEVICE.type
    if not (wrapped or arrives):
        return operation(*arguments, **keywords)
    strangers = [each for each in tensors if not isinstance(each, Second) and each.ndim]
    if strangers and wrapped and operation.overloadpacket not in CROSSING:
        raise RuntimeError(f"{operation} mixes the CPU and the second device")
    result = operation(
        *tree_map_only(Second, lambda each: each.inner, arguments),
        **tree_map_only(Second, lambda each: each.inner, keywords)
        | ({"device": torch.device("cpu")} if arrives else {}),
    )
    COUNTS["operations"] += 1
    if (target is not None and not arrives) or isinstance(result, bool | int | float | complex):
        COUNTS["waits"] += 1
        return result
    given = (
        {id(getattr(each, "inner", each)): each for each in tensors} if operation._schema.is_mutable else {}
    )
    return tree_map_only(
        torch.Tensor, lambda each: given[id(each)] if id(each) in given else Second(each), result
    )


class Factories(TorchDispatchMode):
    """Catches the operations that create a tensor on the device from none."""

    def __torch_dispatch__(self, operation, types, arguments=(), keywords=None):
        return run(operation, arguments, keywords or {})


class SecondAccelerator(CPUAccelerator):
    def setup_device(self, device):
        assert device == DEVICE

    @staticmethod
    def name():
        return DEVICE.type


AcceleratorRegistry.register(DEVICE.type, SecondAccelerator)
# torch.tensor(data, device=...) goes round the dispatch modes.
_library = torch.library.Library("aten", "IMPL")
_library.impl(
    "empty_strided",
    lambda size, stride, dtype=None, **_: Second(torch.empty_strided(size, stride, dtype=dtype)),
    "PrivateUse1",
)
_library.impl(
    "_copy_from", lambda source, target, _=False: (target.inner.copy_(source), target)[1], "PrivateUse1"
)
