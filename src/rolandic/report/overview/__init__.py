"""The sections that span all runs of a report. Those about one run are in `sections`."""
