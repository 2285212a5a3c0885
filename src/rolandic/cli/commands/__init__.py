"""Each module is one command: it parses the arguments, calls the workflow and prints."""
