"""The work of each command, starting from a composed config."""
