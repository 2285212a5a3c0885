"""The parts that the simulated datasets share."""
