"""All that we use of torch's private interfaces, with the reason. A version that lacks one loses speed only."""

import contextlib
import threading
from collections.abc import Iterator

import torch
from torch import Tensor

# Python may not branch on a tensor inside vmap or grad, and a kernel may not read it. No public call tells.
_is_wrapped = getattr(getattr(torch._C, "_functorch", None), "is_functorch_wrapped_tensor", None)
_transforms_active = getattr(torch._C, "_are_functorch_transforms_active", None)


# Inside a torch.autograd.Function gradients are off, as under no_grad. Only this tells the two apart.
_forward_gradients = getattr(torch._C, "_is_fwd_grad_enabled", None)


def version_of(x: Tensor) -> int:
    """Counts the writes to a tensor and to its views. No public call tells of them."""
    return getattr(x, "_version", 0)


def in_autograd_function() -> bool:
    return _forward_gradients is None or not _forward_gradients()


@contextlib.contextmanager
def ordinary_autograd() -> Iterator[None]:
    """Outside inference mode and outside any torch.autograd.Function, with gradients on or off as they were."""
    enabled = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(enabled):  # the first resets all of autograd's switches
        yield


def saved_tensors_are_hooked() -> bool:
    """Whether a checkpoint, or the like, takes what autograd saves. No public call tells."""
    top = getattr(torch._C._autograd, "_top_saved_tensors_default_hooks", None)
    return top is not None and top(True) is not None


_validation = threading.RLock()


@contextlib.contextmanager
def unvalidated_distributions() -> Iterator[None]:
    """There is a public way to set this default, but none to read it, and so to put it back."""
    base = torch.distributions.Distribution
    with _validation:
        before = getattr(base, "_validate_args", True)
        base.set_default_validate_args(False)
        try:
            yield
        finally:
            base.set_default_validate_args(before)


def node_number(node: object) -> int:
    """Each thread numbers the nodes of autograd as it makes them. Nothing public tells an old graph from a new one."""
    return getattr(node, "_sequence_nr", int)()


def has_hooks(x: Tensor) -> bool:
    return bool(getattr(x, "_backward_hooks", True))


def missing() -> str | None:
    """Why no kernel can be used safely with this version of torch, if that is so."""
    if _is_wrapped is None or _transforms_active is None:
        return f"torch {torch.__version__} does not tell whether a torch.func transform is active"
    return None


def transforms_active() -> bool:
    return _transforms_active is not None and _transforms_active()


def readable(x: Tensor) -> bool:
    """Whether Python may branch on the values of x, which it may not under compile or torch.func."""
    return not torch.compiler.is_compiling() and not (_is_wrapped is not None and _is_wrapped(x))


def library_file() -> str:
    """torch's compiled library, through which its OpenMP runtime is found."""
    return str(torch._C.__file__)
