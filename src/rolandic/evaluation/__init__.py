"""Protocols, variants, cross-validation, and what a fitted model relies on."""
