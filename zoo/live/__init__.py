"""Unattended watching: feeds, publishers, alarms, and surviving a crash."""
