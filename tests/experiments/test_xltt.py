import numpy as np

from experiments import xltt


def test_the_comparison_shows_who_keeps_the_limit(tmp_path):
    labels = np.arange(20_000) % 2
    results = xltt.run_trials(
        np.random.default_rng(0).normal(1.5 * labels), labels, 1000, 20, seed=0
    )
    violated = results.groupby("method").violated.mean()
    assert violated["xLTT"] <= 0.1 < violated["best F1"]
    xltt.draw(results, tmp_path / "figure.png")
    assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")
