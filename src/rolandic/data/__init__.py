"""From a source to recordings, and from recordings to trials."""
