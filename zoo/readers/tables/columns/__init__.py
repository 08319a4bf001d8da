"""Gives each column its role, and parses numbers, labels and quality."""
