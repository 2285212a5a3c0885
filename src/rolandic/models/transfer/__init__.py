"""What lets any model start from other people, and work on another recording."""
