"""What a sweep changes, the memory that it works in, and its map over blocks."""
