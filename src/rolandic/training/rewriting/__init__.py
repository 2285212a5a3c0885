"""Quicker forms of the layers of any network on a CPU, which are checked before they are used."""
