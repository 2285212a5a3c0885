"""Plumbing that every layer uses: errors, settings, files and threads."""
