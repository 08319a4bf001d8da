"""Findings: what the alarms amount to, as a short list of sentences with the worst first.

`rows` turns chunks and their scores into arrays, and `profile` learns from a sample of them how
each signal behaves. `classifying` says what was wrong in each row, `stretches` joins such rows
over time, `grouping` ranks and groups the stretches, and `wording` writes the sentences. `log`
drives them all, in bounded memory.
"""

from zoo.findings.collector import COLUMNS, Findings, FindingsCollector
from zoo.findings.listing import list_findings

__all__ = ["COLUMNS", "Findings", "FindingsCollector", "list_findings"]
