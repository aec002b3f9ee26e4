"""Continuous recordings, and how they become trials."""
