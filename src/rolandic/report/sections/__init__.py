"""The sections about a single run. `report.benchmark` lists them in their order."""
