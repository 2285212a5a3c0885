"""Physiology as numbers: ERSP, patterns, contributions. No drawing."""
