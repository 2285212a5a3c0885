"""The sections of a benchmark's report, one a module."""
