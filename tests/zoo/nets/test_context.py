import flax.linen as nn
import jax
import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

import zoo
from kernels.convolution import convolve
from zoo.data.operating_days import find_operating_days
from zoo.nets.forecasting.context import encode_sinusoidal, find_windows
from zoo.nets.forecasting.network import ConvLSTMStack

flags = st.lists(st.booleans(), min_size=9, max_size=9).map(np.array)


@given(flags, flags, st.booleans())
def test_windows_equal_a_loop(valid, starts, filled):
    frames = zoo.Frames(None, valid, gaps=np.where(starts, np.nan, 60), elapsed=np.ones(9))
    found, day = jax.jit(find_windows, static_argnums=1)(frames, 3, filled), [0, 1, 2] * filled

    def last_three(day):
        return ([day[0]] * 3 + day)[-3:]

    for frame in np.flatnonzero(valid):
        day = [] if starts[frame] else day
        assert found.is_first[frame] == (not day)
        assert found.indices[frame].tolist() == last_three(day or [3 + frame])
        day = [*day, 3 + frame]
    assert not day or found.next_indices.tolist() == last_three(day)


def test_sinusoids_have_the_closed_form_and_epsilon_at_a_days_start():
    angles = np.array([[1e-5], [1e-5], [7.5]]) / 1000 ** (np.arange(8) / 8)
    expected = np.hstack([np.sin(angles), np.cos(angles)])
    np.testing.assert_allclose(encode_sinusoidal(np.array([np.nan, 0, 7.5])), expected, rtol=1e-5)


def test_days_come_from_gaps_and_sites_and_not_from_midnight():
    clock = ["01 23:57", "01 23:58", "02 00:02", "02 00:03", "02 22:00", "02 22:04"]
    times = pd.to_datetime([f"2025-01-{time}" for time in clock])
    (days, gaps, elapsed), _ = find_operating_days(times, np.array(list("abaaaa")), {})
    assert days.tolist() == [0, 2, 0, 0, 1, 1]
    np.testing.assert_array_equal(gaps, [np.nan, np.nan, 300, 60, np.nan, 240])
    np.testing.assert_array_equal(elapsed, [0, 0, 300, 360, 0, 240])


def test_the_stack_is_a_convolutional_lstm_by_a_float64_loop():
    from scipy.signal import correlate
    from scipy.special import expit

    tokens, indices = np.random.default_rng(0).normal(size=(4, 3, 5, 8)), np.array([[3, 0, 2]])
    found, variables = ConvLSTMStack(2, 1, 3).init_with_output(
        jax.random.key(0), np.float32(tokens), indices
    )
    kernel, hidden, cell = np.float64(variables["params"]["kernel0"]), np.zeros((3, 5, 2)), 0
    for index in indices[0]:
        padded = np.pad(hidden, ((1, 1), (1, 1), (0, 0)))
        gates = np.dstack([correlate(padded, kernel[..., o], "valid") for o in range(8)])
        input_gate, forget_gate, output_gate, candidate = np.split(gates + tokens[index], 4, -1)
        cell = expit(forget_gate + 1) * cell + expit(input_gate) * np.tanh(candidate)
        hidden = expit(output_gate) * np.tanh(cell)
    np.testing.assert_allclose(found[0], hidden, atol=1e-5)


def test_the_stack_equals_flax_cells_with_their_gates_reordered():
    rng, indices = np.random.default_rng(0), np.array([[3, 0, 2], [1, 1, 0]])
    frames = rng.standard_normal((4, 3, 5, 6), "f")
    shapes = {"kernel0": (3, 3, 2, 8), "kernel1": (3, 3, 4, 8), "bias0": 8, "bias1": 8}
    params = {name: rng.standard_normal(shape, "f") / 2 for name, shape in shapes.items()}
    input_kernel = rng.standard_normal((3, 3, 6, 8), "f") / 4

    def make_cell_variables(from_input, from_hidden, bias):
        order = [0, 1, 6, 7, 2, 3, 4, 5]  # Ours are i, f, o, g, and Flax's are i, g, f, o.
        ih = {"kernel": from_input[..., order], "bias": bias[order]}
        return {"params": {"ih": ih, "hh": {"kernel": from_hidden[..., order], "bias": 0 * bias}}}

    layers = [
        make_cell_variables(input_kernel, params["kernel0"], params["bias0"]),
        make_cell_variables(*np.split(params["kernel1"], 2, axis=2), params["bias1"]),
    ]
    cell, carries = nn.ConvLSTMCell(2, (3, 3)), [2 * (np.zeros((2, 3, 5, 2), "f"),)] * 2
    for outputs in frames[indices.T]:
        for layer, variables in enumerate(layers):
            carries[layer], outputs = cell.apply(variables, carries[layer], outputs)
    tokens = convolve(frames, input_kernel)
    found = ConvLSTMStack(2, 2, 3).apply({"params": params}, tokens, indices)
    np.testing.assert_allclose(found, outputs, atol=1e-5)
