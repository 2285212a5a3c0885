"""Transfer learning: starting from other subjects, and working on another recording."""
