"""Findings: a short, ranked list of sentences that says what the alarms amount to.

The modules form a pipeline, which `collector` drives block by block in bounded memory:

1. `rows` turns a chunk of data and its scores into arrays.
2. `profile` estimates from a sample of the rows how each signal normally behaves.
3. `classification` assigns each alarm to a signal and a kind of fault.
4. `intervals` joins the rows of one fault over time.
5. `ranking` rates the intervals by severity, and groups the minor ones.
6. `sentences` describes each finding in its signal's own units.
"""

from zoo.findings.collector import COLUMNS, Findings, FindingsCollector, list_findings

__all__ = ["COLUMNS", "Findings", "FindingsCollector", "list_findings"]
