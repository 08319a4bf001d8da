"""Two-dimensional convolution: `lax.conv` on accelerators, and what is fastest on CPUs.

sum(convolve(images, kernel) * outputs) is linear in each of its three arrays, and its derivative by
any one is a function of the other two. One primitive computes all three functions, so it is its
own transpose: gradients get hand-written CPU code, as with a custom VJP, and forward mode and
higher derivatives still work.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from kernels import convolution_cpu
from kernels.convolution_cpu import Layer

_ROLES = ("images", "kernel", "outputs")


def convolve(
    images: Float[Array, "n h w c"],
    kernel: Float[Array, "kh kw c o"],
    stride: int = 1,
    padding: int | None = None,
    *,
    as_product: bool = False,
    dtype: DTypeLike | None = None,
) -> Float[Array, "n new_h new_w o"]:
    """Cross-correlation, as in every deep-learning library.

    Args:
        images: a batch, channels last.
        kernel: the weights.
        stride: the step along both axes.
        padding: zeros on every side; by default half the kernel's size, rounded down.
        as_product: on a CPU, use matrix products only. For use inside `lax.scan`.
        dtype: what the factors may be rounded to. Sums and results keep the arrays' own type.
    """
    if images.ndim != 4 or kernel.ndim != 4 or images.shape[3] != kernel.shape[2]:
        raise ValueError(f"a kernel of shape {kernel.shape} does not fit images of {images.shape}")
    pads = tuple(size // 2 if padding is None else padding for size in kernel.shape[:2])
    height, width = (
        (images.shape[1 + axis] + 2 * pads[axis] - kernel.shape[axis]) // stride + 1
        for axis in range(2)
    )
    if min(height, width) < 1:
        raise ValueError(f"a kernel of shape {kernel.shape} exceeds images of {images.shape}")
    mesh = jax.sharding.get_abstract_mesh()
    if spare := -len(images) % math.prod(mesh.shape[axis] for axis in mesh.auto_axes):
        # Patches of a batch that is split unevenly would be gathered on every device.
        even = jnp.pad(images, [(0, spare), (0, 0), (0, 0), (0, 0)])
        return convolve(even, kernel, stride, padding, as_product=as_product, dtype=dtype)[:-spare]
    common = jnp.result_type(images, kernel, float)
    outputs = (images.shape[0], height, width, kernel.shape[3])
    factors = jnp.dtype(common if dtype is None else dtype)
    layer = Layer(images.shape, kernel.shape, outputs, stride, pads, as_product, factors)
    images, kernel = jnp.asarray(images, common), jnp.asarray(kernel, common)
    return _convolution.bind(images, kernel, wanted="outputs", layer=layer)


def _given(wanted: str) -> list[str]:
    return [role for role in _ROLES if role != wanted]


def _on_accelerator(first: Array, second: Array, wanted: str, layer: Layer) -> Array:
    result_type = first.dtype
    first, second = first.astype(layer.factors), second.astype(layer.factors)
    plain = functools.partial(convolution_cpu.plain, stride=layer.stride, pads=layer.pads)
    if wanted == "outputs":
        return plain(first, second).astype(result_type)
    linear = functools.partial(plain, **{_given(wanted)[0]: first})
    like = jax.ShapeDtypeStruct(getattr(layer, wanted), layer.factors)
    (result,) = jax.linear_transpose(lambda array: linear(**{wanted: array}), like)(second)
    return result.astype(result_type)


def _compute(first: Array, second: Array, *, wanted: str, layer: Layer) -> Array:
    on_cpu = {
        "images": convolution_cpu.images_gradient,
        "kernel": convolution_cpu.kernel_gradient,
        "outputs": convolution_cpu.forward,
    }[wanted]
    return lax.platform_dependent(
        first,
        second,
        cpu=lambda a, b: on_cpu(a, b, layer).astype(a.dtype),
        default=lambda a, b: _on_accelerator(a, b, wanted, layer),
    )


def _transpose(cotangent: Any, *operands: Any, wanted: str, layer: Layer) -> list[Array | None]:
    arrays = dict(zip(_given(wanted), operands, strict=True))
    arrays[wanted] = ad.instantiate_zeros(cotangent)
    return [
        _convolution.bind(*(arrays[other] for other in _given(role)), wanted=role, layer=layer)
        if ad.is_undefined_primal(arrays[role])
        else None
        for role in _given(wanted)
    ]


def _batched(operands: Any, axes: Any, **settings: Any) -> tuple[Array, int]:
    return jax.vmap(functools.partial(_compute, **settings), tuple(axes))(*operands), 0


def _result_type(first: Any, second: Any, *, wanted: str, layer: Layer) -> Any:
    return jax.core.ShapedArray(getattr(layer, wanted), first.dtype)


def _eagerly(*operands: Array, **settings: Any) -> Array:
    return _compiled(*operands, **settings)


_compiled = jax.jit(_compute, static_argnames=("wanted", "layer"))
_convolution = Primitive("convolve")
_convolution.def_impl(_eagerly)
_convolution.def_abstract_eval(_result_type)
mlir.register_lowering(_convolution, mlir.lower_fun(_compute, multiple_results=False))
ad.defjvp(
    _convolution,
    lambda tangent, _, second, **settings: _convolution.bind(tangent, second, **settings),
    lambda tangent, first, _, **settings: _convolution.bind(first, tangent, **settings),
)
ad.primitive_transposes[_convolution] = _transpose
batching.primitive_batchers[_convolution] = _batched
