"""`jax.vmap`, applied one operation at a time, so that a CPU's vector units run along the lanes.

`vmap` puts the mapped axis first, and XLA's CPU backend vectorises only the last. Here a small
array keeps its lanes last from one operation to the next. An operation with no rule below is
mapped by `vmap` itself, so any function works.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core

_LONGEST_SMALL_AXIS = 16
_ELEMENTWISE = frozenset(
    "add sub mul div rem max min pow and or xor eq ne lt le gt ge select_n clamp".split()  # noqa: SIM905
)
_FOLDS: dict[str, Callable[..., Any]] = {
    "reduce_sum": lax.add,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_or": lax.bitwise_or,
    "reduce_and": lax.bitwise_and,
}
_CALLED = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_vmap_call": "call"}


def can_map() -> bool:
    """`vmap` below reads JAX's operations by name, so only where that has been tested."""
    return jax.default_backend() == "cpu" and jax.__version_info__[:2] == (0, 10)


def lane_axis(shape: Sequence[int]) -> int:
    """Where the lanes stand beside an array of this shape. A long queue keeps its own memory."""
    return 0 if max(shape, default=0) > _LONGEST_SMALL_AXIS else len(shape)


def lay_out(tree: Any) -> Any:
    """From lanes first to lanes at `lane_axis`."""
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, lane_axis(x.shape[1:])), tree)


def lanes_first(tree: Any, like: Any) -> Any:
    """The inverse of `lay_out`, where `like` has the shapes of one lane."""
    return jax.tree.map(lambda x, one: jnp.moveaxis(x, lane_axis(one.shape), 0), tree, like)


def vmap(function: Callable[..., Any], lanes: int, *like: Any) -> Callable[..., Any]:
    """`function` of arguments shaped `like`, for arguments and results that are laid out."""
    closed, results = jax.make_jaxpr(function, return_shape=True)(*like)

    def mapped(*arguments: Any) -> Any:
        found = _Mapper(lanes).whole(closed, jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(results), found)

    return mapped


class _Value(NamedTuple):
    array: Any
    axis: int | None  # None if all lanes share it

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(n for i, n in enumerate(jnp.shape(self.array)) if i != self.axis)


class _Mapper:
    def __init__(self, lanes: int) -> None:
        self.lanes = lanes

    def whole(self, closed: core.ClosedJaxpr, arrays: Sequence[Any]) -> list[Any]:
        """Every argument and every result has lanes."""
        pairs = zip(arrays, closed.in_avals, strict=True)
        values = [_Value(array, lane_axis(aval.shape)) for array, aval in pairs]
        return [self.spread(value) for value in self.run(closed, values)]

    def run(self, closed: core.ClosedJaxpr, arguments: Sequence[_Value]) -> list[_Value]:
        jaxpr = closed.jaxpr
        known = dict(zip(jaxpr.invars, arguments, strict=True))
        known |= {v: _Value(c, None) for v, c in zip(jaxpr.constvars, closed.consts, strict=True)}

        def read(atom: Any) -> _Value:
            return _Value(atom.val, None) if isinstance(atom, core.Literal) else known[atom]

        for eqn in jaxpr.eqns:
            known.update(zip(eqn.outvars, self.apply(eqn, [*map(read, eqn.invars)]), strict=True))
        return [*map(read, jaxpr.outvars)]

    def spread(self, value: _Value) -> Any:
        if value.axis is not None:
            return value.array
        axis, shape = lane_axis(value.shape), list(value.shape)
        shape.insert(axis, self.lanes)
        return lax.broadcast_in_dim(value.array, shape, [i for i in range(len(shape)) if i != axis])

    def apply(self, eqn: core.JaxprEqn, values: list[_Value]) -> list[_Value]:
        name, shapes = eqn.primitive.name, [var.aval.shape for var in eqn.outvars]  # type: ignore[attr-defined]

        def plain(*arrays: Any) -> list[Any]:
            found = eqn.primitive.bind(*arrays, **eqn.primitive.get_bind_params(eqn.params))
            return list(found) if eqn.primitive.multiple_results else [found]

        if all(value.axis is None for value in values):
            return [_Value(array, None) for array in plain(*(value.array for value in values))]
        if name in _CALLED:
            return self.run(eqn.params[_CALLED[name]], values)
        axes = [lane_axis(shape) for shape in shapes]
        is_small = all(lane_axis(s) == len(s) for s in [*shapes, *(v.shape for v in values)])
        found = None
        if name == "while":
            found = self.loop(values, **eqn.params)
        elif name == "scan":
            found = self.scan(values, eqn.params)
        elif (
            is_small
            and (array := self.small(name, values, shapes[0], eqn.params, plain)) is not None
        ):
            found = [array]
        if found is None:
            arrays, in_axes = zip(*values, strict=True)
            found = jax.vmap(plain, in_axes, axes)(*arrays)
        return [*map(_Value, found, axes)]

    def small(
        self, name: str, values: list[_Value], shape: tuple[int, ...], params: Any, plain: Any
    ) -> Any:
        """The result, where `vmap` would move the lanes or XLA would not vectorise; else None."""
        full, arrays = (*shape, self.lanes), [self.spread(value) for value in values]
        first = arrays[0]
        if name in _ELEMENTWISE:
            return plain(*(jnp.broadcast_to(array, full) for array in arrays))[0]
        if name == "broadcast_in_dim":
            return lax.broadcast_in_dim(first, full, (*params["broadcast_dimensions"], len(shape)))
        if name == "reshape" and params["dimensions"] is None:
            return first.reshape(full)
        if name == "concatenate":
            return lax.concatenate(arrays, params["dimension"])
        if name == "stack":
            return jnp.stack(arrays, params["axis"])
        if name in _FOLDS and first.size:
            for axis in sorted(params["axes"], reverse=True):
                first = functools.reduce(_FOLDS[name], _slices(first, axis))
            return first
        if name == "argmax":
            return _argmax(_slices(first, *params["axes"]), params["index_dtype"])
        if name == "dot_general" and first.size and {a.dtype for a in arrays} == {jnp.dtype("f")}:
            (lefts, rights), (batch, _) = params["dimension_numbers"]
            if len(lefts) == 1 and not batch:
                pairs = zip(_slices(first, *lefts), _slices(arrays[1], *rights), strict=True)
                return functools.reduce(lax.add, (_outer(*pair) for pair in pairs))
        return None

    def scan(self, values: list[_Value], params: Any) -> list[Any]:
        body, fixed, carried = params["jaxpr"], params["num_consts"], params["num_carry"]
        consts, arrays = values[:fixed], [self.spread(value) for value in values[fixed:]]
        axes = [lane_axis(aval.shape) for aval in body.in_avals[fixed:]]
        xs = [
            jnp.moveaxis(array, lane_axis(value.shape), 1 + axis)
            for array, value, axis in [*zip(arrays, values[fixed:], axes, strict=True)][carried:]
        ]

        def step(carry: list[Any], x: list[Any]) -> tuple[list[Any], list[Any]]:
            found = [*map(self.spread, self.run(body, [*consts, *map(_Value, carry + x, axes)]))]
            return found[:carried], found[carried:]

        length = params["length"]
        carry, ys = lax.scan(step, arrays[:carried], xs, length, params["reverse"], length == 1)
        return carry + [
            jnp.moveaxis(y, 1 + lane_axis(aval.shape), lane_axis((length, *aval.shape)))
            for y, aval in zip(ys, body.out_avals[carried:], strict=True)
        ]

    def loop(
        self,
        values: list[_Value],
        cond_nconsts: int,
        cond_jaxpr: core.ClosedJaxpr,
        body_nconsts: int,
        body_jaxpr: core.ClosedJaxpr,
    ) -> list[Any]:
        """Runs until every lane is done. A body with loops of its own takes one lane at a time."""
        fixed = cond_nconsts + body_nconsts
        tested, consts = values[:cond_nconsts], values[cond_nconsts:fixed]
        axes = [lane_axis(value.shape) for value in values[fixed:]]

        def with_busy(carry: list[Any]) -> tuple[Any, list[Any]]:
            return self.spread(*self.run(cond_jaxpr, [*tested, *map(_Value, carry, axes)])), carry

        def all_lanes(state: tuple[Any, list[Any]]) -> tuple[Any, list[Any]]:
            busy, carry = state
            found = map(self.spread, self.run(body_jaxpr, [*consts, *map(_Value, carry, axes)]))
            return with_busy(
                [
                    lax.select(lax.broadcast_in_dim(busy, old.shape, [axis]), new, old)
                    for new, old, axis in zip(found, carry, axes, strict=True)
                ]
            )

        def one_lane(state: tuple[Any, list[Any]]) -> tuple[Any, list[Any]]:
            lane, carry = jnp.argmax(state[0]), state[1]
            own = [
                array if axis is None else lax.dynamic_index_in_dim(array, lane, axis, False)
                for array, axis in [*consts, *map(_Value, carry, axes)]
            ]
            found = zip(carry, core.jaxpr_as_fun(body_jaxpr)(*own), axes, strict=True)
            return with_busy([lax.dynamic_update_index_in_dim(a, b, lane, i) for a, b, i in found])

        body = one_lane if _has_loop(body_jaxpr.jaxpr) else all_lanes
        start = with_busy([self.spread(value) for value in values[fixed:]])
        return lax.while_loop(lambda state: state[0].any(), body, start)[1]


def _has_loop(jaxpr: core.Jaxpr) -> bool:
    return any(eqn.primitive.name in ("while", "scan") for eqn in jaxpr.eqns)


def _slices(array: Any, axis: int) -> list[Any]:
    return [lax.index_in_dim(array, i, axis, False) for i in range(array.shape[axis])]


def _outer(left: Any, right: Any) -> Any:
    return left.reshape(*left.shape[:-1], *[1] * (right.ndim - 1), -1) * right


def _argmax(parts: list[Any], dtype: Any) -> Any:
    """The first of the largest, or the first NaN."""
    best, index = parts[0], jnp.zeros(parts[0].shape, dtype)
    for place, part in enumerate(parts[1:], 1):
        wins = (part > best) | ((part != part) & (best == best))
        best, index = jnp.where(wins, part, best), jnp.where(wins, place, index)
    return index
