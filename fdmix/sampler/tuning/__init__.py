"""Where a chain starts, and how it adapts before its first draw."""
