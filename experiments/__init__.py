"""The `zoo` command, one runner for each paper, and the benchmarks."""
