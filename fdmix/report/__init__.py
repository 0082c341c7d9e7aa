"""A fit for a reader: tables as text, and one HTML page that needs no other file."""
