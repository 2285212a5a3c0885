"""What a training minimises: the main loss, and the terms that are added to it."""
