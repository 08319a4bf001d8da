"""Two-dimensional convolution: `lax.conv` on accelerators, and faster forms on CPUs.

sum(convolve(images, kernel) * outputs) is linear in each of its three arrays, and its derivative by
any one is a function of the other two. One JAX primitive computes all three functions, so it is
its own transpose. Gradients therefore get the CPU code of `convolution_cpu`, as with a custom VJP,
while forward mode and higher derivatives still work.
"""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from kernels import convolution_cpu
from kernels.convolution_cpu import ConvSpec

# The primitive computes one of these three arrays, its `target`, from the other two in this order.
_CPU_FUNCTIONS = {
    "images": convolution_cpu.images_gradient,
    "kernel": convolution_cpu.kernel_gradient,
    "outputs": convolution_cpu.forward,
}


def convolve(
    images: Float[Array, "n h w c"],
    kernel: Float[Array, "kh kw c o"],
    stride: int = 1,
    padding: int | None = None,
    *,
    matmul_only: bool = False,
    dtype: DTypeLike | None = None,
) -> Float[Array, "n new_h new_w o"]:
    """Returns the cross-correlation of images with a kernel, as deep-learning libraries define it.

    Args:
      images: A batch, with channels last.
      kernel: The weights, from `c` input channels to `o` output channels.
      stride: The step along both axes.
      padding: The zeros added on every side. The default is half the kernel's size, rounded down.
      matmul_only: On a CPU, use matrix products only. Set it inside `lax.scan`.
      dtype: The type that factors may be rounded to. Sums and results keep the arrays' type.

    Raises:
      ValueError: The kernel has other input channels than the images, or is larger than they are.
    """
    if images.ndim != 4 or kernel.ndim != 4 or images.shape[3] != kernel.shape[2]:
        raise ValueError(f"a kernel of shape {kernel.shape} does not fit images of {images.shape}")
    pads = tuple(size // 2 if padding is None else padding for size in kernel.shape[:2])
    grid = [(images.shape[1 + i] + 2 * pads[i] - kernel.shape[i]) // stride + 1 for i in range(2)]
    if min(grid) < 1:
        raise ValueError(f"a kernel of shape {kernel.shape} exceeds images of {images.shape}")
    mesh = jax.sharding.get_abstract_mesh()
    if pad := -len(images) % math.prod(mesh.shape[axis] for axis in mesh.auto_axes):
        # XLA would gather the patches of an unevenly split batch on every device.
        even = jnp.pad(images, [(0, pad), (0, 0), (0, 0), (0, 0)])
        return convolve(even, kernel, stride, padding, matmul_only=matmul_only, dtype=dtype)[:-pad]
    common = jnp.result_type(images, kernel, float)
    outputs = (images.shape[0], *grid, kernel.shape[3])
    factor_dtype = jnp.dtype(common if dtype is None else dtype)
    spec = ConvSpec(images.shape, kernel.shape, outputs, stride, pads, matmul_only, factor_dtype)
    images, kernel = jnp.asarray(images, common), jnp.asarray(kernel, common)
    return _convolution.bind(images, kernel, target="outputs", spec=spec)


def _list_operands(target: str) -> list[str]:
    return [role for role in _CPU_FUNCTIONS if role != target]


def _compute_with_lax(first: Array, second: Array, target: str, spec: ConvSpec) -> Array:
    first, second = first.astype(spec.factor_dtype), second.astype(spec.factor_dtype)
    conv = functools.partial(convolution_cpu.lax_conv, stride=spec.stride, pads=spec.pads)
    if target == "outputs":
        return conv(first, second)
    linear = functools.partial(conv, **{_list_operands(target)[0]: first})
    like = jax.ShapeDtypeStruct(getattr(spec, target), spec.factor_dtype)
    return jax.linear_transpose(lambda array: linear(**{target: array}), like)(second)[0]


def _compute(first: Array, second: Array, *, target: str, spec: ConvSpec) -> Array:
    return lax.platform_dependent(
        first,
        second,
        cpu=lambda a, b: _CPU_FUNCTIONS[target](a, b, spec).astype(a.dtype),
        default=lambda a, b: _compute_with_lax(a, b, target, spec).astype(a.dtype),
    )


def _transpose(
    cotangent: Array | ad.Zero, *operands: Array | ad.UndefinedPrimal, target: str, spec: ConvSpec
) -> list[Array | None]:
    arrays = dict(zip(_list_operands(target), operands, strict=True))
    arrays[target] = ad.instantiate_zeros(cotangent)
    return [
        _convolution.bind(*(arrays[name] for name in _list_operands(role)), target=role, spec=spec)
        if ad.is_undefined_primal(arrays[role])
        else None
        for role in _list_operands(target)
    ]


def _batch(
    operands: Sequence[Array], axes: Sequence[int | None], *, target: str, spec: ConvSpec
) -> tuple[Array, int]:
    compute = functools.partial(_compute, target=target, spec=spec)
    return jax.vmap(compute, tuple(axes))(*operands), 0


_convolution = Primitive("convolve")
_convolution.def_impl(jax.jit(_compute, static_argnames=("target", "spec")))
_convolution.def_abstract_eval(
    lambda first, _, *, target, spec: jax.core.ShapedArray(getattr(spec, target), first.dtype)
)
mlir.register_lowering(_convolution, mlir.lower_fun(_compute, multiple_results=False))
ad.defjvp(
    _convolution,
    lambda tangent, _, second, **params: _convolution.bind(tangent, second, **params),
    lambda tangent, first, _, **params: _convolution.bind(first, tangent, **params),
)
ad.primitive_transposes[_convolution] = _transpose
batching.primitive_batchers[_convolution] = _batch
