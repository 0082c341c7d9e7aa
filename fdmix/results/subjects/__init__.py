"""What a fit says about single subjects, fitted or new."""
