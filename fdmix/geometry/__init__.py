"""Locations on a line or a plane, and functions and integrals over them."""
