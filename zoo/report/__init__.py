"""Self-contained HTML reports: a page is a list of sections."""
