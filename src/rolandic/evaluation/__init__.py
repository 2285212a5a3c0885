"""Protocols, metrics, statistics and the run folder."""
