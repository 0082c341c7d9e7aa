"""The draws with their labels, and the tools that every result is made with."""
