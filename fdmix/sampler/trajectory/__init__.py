"""One Hamiltonian move of everything at once."""
