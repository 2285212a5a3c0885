"""The figures and the page of `rolandic analyze`."""
