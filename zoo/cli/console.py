"""Messages to the user. They go to stderr, which keeps stdout free for results."""

import sys
from pathlib import Path

from absl import flags

from zoo.report.outputs import RunSummary


def print_status(message: str) -> None:
    """Prints a line to stderr."""
    print(message, file=sys.stderr)


def print_summary(values: flags.FlagValues, summary: RunSummary) -> None:
    """Prints how many samples got each decision, where the results are, and the main findings."""
    counts = ", ".join(f"{count:,} {name}" for name, count in summary.decisions.items())
    path = Path(values.out, "report.html" if values.report else "scores.csv")
    print_status(f"{counts}: see {path}")
    for line in summary.format_top_findings():
        print_status(line)
    if list(summary.decisions) == ["learning"]:
        print_status("nothing was judged: the data ended while the detector was still learning")
