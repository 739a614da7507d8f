"""A device that computes on the CPU, and refuses what a GPU would.

It goes by the name "mps" and keeps to the rules of that device, which are stricter than CUDA's. A tensor is on it if
its storage is marked, so views and a module's parameters follow by themselves.
"""

from contextlib import contextmanager
from unittest.mock import patch

import torch
from torch.overrides import TorchFunctionMode

NAME = "mps"
DEVICE = torch.device(NAME)
CPU = torch.device("cpu")

_MISSING = {"linalg_qr", "linalg_eigh", "qr"}  # from MPS, in many versions of torch
_READ_ONLY_THEIR_FIRST = {"view_as", "expand_as", "reshape_as", "copy_"}  # or copy between devices
_BOOKKEEPING = {"_parse_to", "_has_compatible_shallow_copy_type", "__set__", "device", "backward"}


class DeviceError(Exception):
    """No RuntimeError, which the package could catch."""


@contextmanager
def stand_in_device():
    """While it lasts, "mps" can be used on this thread. Gives the `StandIn`."""

    class Generator(torch.Generator):
        def __new__(cls, device="cpu"):
            return super().__new__(cls)

        def __init__(self, device="cpu"):
            self._device = torch.device(device)

        @property
        def device(self):
            return self._device

    with patch.object(torch, "Generator", Generator), StandIn() as mode:
        yield mode


class StandIn(TorchFunctionMode):
    """Sees every call into torch. `operations` counts those that ran on the device."""

    operations = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), function.__name__
        if name == "__get__" and function.__self__ in (torch.Tensor.device, torch.Tensor.is_cpu):
            device = _device_of(args[0])
            return device if function.__self__ is torch.Tensor.device else device == CPU
        if name in _BOOKKEEPING:
            return function(*args, **kwargs)
        if name in ("to", "cpu", "type_as"):
            return _moved(name, args[0], args[1:], kwargs)

        if kwargs.get("device") is not None:
            device = torch.device(kwargs["device"])
            kwargs["device"] = CPU
            if name == "as_tensor" and isinstance(args[0], torch.Tensor):
                return _moved("to", args[0], (device, kwargs.get("dtype") or args[0].dtype), {})
        else:
            device = _common_device(name, args, kwargs)
        generator = kwargs.get("generator")
        if generator is not None and generator.device != device:
            raise DeviceError(f"{name} draws on {device} from a generator on {generator.device}")
        if device == CPU:
            return function(*args, **kwargs)
        if name in _MISSING or name in ("numpy", "__array__"):
            raise DeviceError(f"{name} does not work on {NAME}")
        self.operations += 1
        result = function(*args, **kwargs)
        if name == "as_tensor" and not isinstance(args[0], torch.Tensor):
            result = result.clone()  # or it would share an array's memory
        for tensor in _tensors(result):
            _place(tensor, name)
        return result


def _common_device(name, args, kwargs):
    """That of the operands. As on a GPU, single numbers and indices may come from the CPU."""
    if name in _READ_ONLY_THEIR_FIRST or name.startswith("new_"):
        return _device_of(args[0])
    operands = _tensors([args, list(kwargs.values())])
    if name in ("__getitem__", "__setitem__") and _device_of(args[0]) == DEVICE:
        operands = _tensors([args[0], args[2:]])
    if all(_device_of(tensor) == CPU for tensor in operands):
        return CPU
    is_in_place = name.startswith("__i") or (name.endswith("_") and not name.endswith("__"))
    for tensor in operands:
        is_number = tensor.ndim == 0 and name not in ("stack", "cat") and not (is_in_place and tensor is args[0])
        if _device_of(tensor) == CPU and not is_number:
            raise DeviceError(f"{name} mixes tensors on the CPU and on {NAME}")
    return DEVICE


def _moved(name, tensor, args, kwargs):
    """`Tensor.to`, in all its forms."""
    device, dtype = CPU if name == "cpu" else _device_of(tensor), tensor.dtype
    for wish in (*args, *kwargs.values()):
        if isinstance(wish, torch.Tensor):
            device, dtype = _device_of(wish), wish.dtype
        elif isinstance(wish, torch.dtype):
            dtype = wish
        elif isinstance(wish, str | torch.device):
            device = torch.device(wish)
    result = tensor.to(dtype, copy=device != _device_of(tensor) or kwargs.get("copy", False))
    if device == DEVICE:
        _place(result, name)
    return result


def _place(tensor, name):
    if tensor.dtype in (torch.float64, torch.complex128):
        raise DeviceError(f"{name} makes a {tensor.dtype}, which {NAME} lacks")
    tensor.untyped_storage().is_on_stand_in = True


def _device_of(tensor):
    try:
        return DEVICE if hasattr(tensor.untyped_storage(), "is_on_stand_in") else CPU
    except NotImplementedError:  # torch.func's wrappers have no storage, and the package uses them on the CPU alone
        return CPU


def _tensors(value):
    if isinstance(value, list | tuple):
        return [tensor for item in value for tensor in _tensors(item)]
    return [value] if isinstance(value, torch.Tensor) else []
