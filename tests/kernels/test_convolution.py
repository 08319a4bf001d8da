import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st
from jax import lax

from kernels.convolution import convolve


def reference(images, kernel, stride=1, padding=None):
    pads = [(size // 2 if padding is None else padding,) * 2 for size in kernel.shape[:2]]
    layout = ("NHWC", "HWIO", "NHWC")
    return lax.conv_general_dilated(images, kernel, (stride,) * 2, pads, dimension_numbers=layout)


def sum_over_taps(images, kernel, stride, padding):
    """The definition. XLA aborts on the gradient of `lax.conv` for some shapes."""
    pads = [(size // 2 if padding is None else padding,) * 2 for size in kernel.shape[:2]]
    padded = jnp.pad(images, [(0, 0), *pads, (0, 0)])
    height, width = (padded.shape[1 + axis] - kernel.shape[axis] + 1 for axis in range(2))
    return sum(
        padded[:, i : i + height : stride, j : j + width : stride] @ kernel[i, j]
        for i, j in np.ndindex(kernel.shape[:2])
    )


def draw_normal(*shapes):
    rng = np.random.default_rng(0)
    return [rng.standard_normal(shape, np.float32) for shape in shapes]


def value_and_gradients(function, images, kernel):
    @jax.jit
    def evaluate(images, kernel):
        value, pull_back = jax.vjp(function, images, kernel)
        return value, *pull_back(*draw_normal(value.shape))

    return evaluate(images, kernel)


def assert_close(ours, expected, tolerance=2e-5):
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(expected), strict=True):
        assert (a.shape, a.dtype) == (b.shape, b.dtype)
        np.testing.assert_allclose(a, b, rtol=0, atol=tolerance * np.abs(b).max())


@settings(max_examples=12)
@given(
    images=st.tuples(st.integers(1, 3), st.integers(1, 9), st.integers(1, 9), st.integers(1, 5)),
    window=st.tuples(st.integers(1, 4), st.integers(1, 4)),
    stride=st.integers(1, 3),
    padding=st.none() | st.integers(0, 3),
    matmul_only=st.booleans(),
)
@example((2, 2, 2, 8), (3, 3), 1, None, False)
@example((2, 1, 1, 8), (3, 3), 1, None, False)
@example((2, 5, 3, 8), (1, 1), 2, None, False)
@example((2, 10, 7, 16), (3, 3), 2, None, False)
@example((2, 12, 9, 1), (7, 7), 2, None, False)
@example((3, 1, 6, 3), (4, 2), 2, None, True)
def test_values_and_gradients_equal_a_sum_over_taps(images, window, stride, padding, matmul_only):
    assume(padding is None or all(images[1 + i] + 2 * padding >= window[i] for i in range(2)))
    arrays = draw_normal(images, (*window, images[3], 4))
    ours = functools.partial(convolve, stride=stride, padding=padding, matmul_only=matmul_only)
    theirs = functools.partial(sum_over_taps, stride=stride, padding=padding)
    assert_close(value_and_gradients(ours, *arrays), value_and_gradients(theirs, *arrays))


@pytest.mark.parametrize("stride", [1, 2])
def test_bfloat16_factors_give_float32_results_close_to_exact(stride):
    arrays = draw_normal((4, 6, 5, 32), (3, 3, 32, 32))
    ours = functools.partial(convolve, stride=stride, dtype=jnp.bfloat16)
    theirs = functools.partial(reference, stride=stride)
    assert_close(value_and_gradients(ours, *arrays), value_and_gradients(theirs, *arrays), 1e-2)


def differentiate_scan(conv):
    def last(images, kernel):
        return lax.scan(lambda x, _: (jnp.tanh(conv(x, kernel)), None), images, length=3)[0].sum()

    return jax.grad(last, (0, 1))


def differentiate_vmap(conv):
    def total(images, kernel):
        return jnp.sin(jax.vmap(conv)(jnp.stack([images, -images]), jnp.stack([kernel] * 2))).var()

    return jax.value_and_grad(total, (0, 1))


TRANSFORMS = {
    "scan": differentiate_scan,
    "vmap": differentiate_vmap,
    "jacfwd": lambda conv: jax.jacfwd(conv, (0, 1)),
    "jacrev": lambda conv: jax.jacrev(conv, (0, 1)),
    "hessian": lambda conv: jax.hessian(lambda x, w: jnp.square(conv(x, w)).sum(), (0, 1)),
}


@pytest.mark.parametrize("name", TRANSFORMS)
def test_transforms_equal_those_of_lax(name):
    arrays, transform = draw_normal((2, 4, 3, 2), (3, 3, 2, 2)), TRANSFORMS[name]
    ours = jax.jit(transform(functools.partial(convolve, matmul_only=True)))(*arrays)
    assert_close(ours, jax.jit(transform(reference))(*arrays), 1e-4)


def test_runs_eagerly():
    arrays = draw_normal((2, 4, 3, 2), (3, 3, 2, 2))
    assert_close(convolve(*arrays), reference(*arrays))
    with jax.disable_jit():
        assert_close(convolve(*arrays, 2), reference(*arrays, 2))


@pytest.mark.parametrize(("platform", "convolutions"), [("cpu", 0), ("cuda", 3), ("tpu", 3)])
def test_only_accelerators_get_convolutions_for_a_small_map(platform, convolutions):
    step = jax.jit(jax.value_and_grad(lambda x, w: convolve(x, w).sum(), (0, 1)))
    exported = jax.export.export(step, platforms=[platform])(
        *draw_normal((2, 2, 2, 3), (3, 3, 3, 4))
    )
    assert exported.mlir_module().count("stablehlo.convolution") == convolutions


@pytest.mark.parametrize("kernel", [(3, 3, 5, 4), (5, 5, 3, 4)])
def test_a_kernel_that_does_not_fit_is_refused(kernel):
    with pytest.raises(ValueError, match="a kernel of shape"):
        convolve(*draw_normal((1, 4, 4, 3), kernel), padding=0)


@pytest.mark.parametrize("images", [(64, 2, 2, 64), (4, 7, 8, 64)])
def test_winograd_values_and_gradients_equal_lax(images):
    arrays = draw_normal(images, (3, 3, 64, 72))
    assert jax.jit(convolve).lower(*arrays).as_text().count("dot_general") == 16
    assert_close(value_and_gradients(convolve, *arrays), value_and_gradients(reference, *arrays))
