import chex
import jax
import jax.numpy as jnp

from kernels import fusing


def test_packing_joins_the_small_arrays_and_loses_no_bit():
    small = {"x": jnp.array([[jnp.nan, -0.0, 1e-3]]), "n": jnp.int32(-7), "on": jnp.array([True])}
    tree = small | {"half": jnp.array([0.5], jnp.bfloat16), "long": jnp.arange(2000.0), "no": None}
    packed = fusing.pack(tree)
    assert [leaf.size for leaf in jax.tree.leaves(packed)] == [5, 1, 2000]
    unpacked = fusing.unpack(packed)
    chex.assert_trees_all_equal_shapes_and_dtypes(unpacked, tree)
    assert jax.tree.all(jax.tree.map(lambda a, b: a.tobytes() == b.tobytes(), unpacked, tree))


def test_a_tree_without_small_arrays_can_be_packed():
    chex.assert_trees_all_equal(fusing.unpack(fusing.pack([jnp.ones(2000)])), [jnp.ones(2000)])
