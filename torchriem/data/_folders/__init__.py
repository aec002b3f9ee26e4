"""Folders of files, and what their paths say."""
