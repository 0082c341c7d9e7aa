"""The families with a link, on real studies and in simulations."""
