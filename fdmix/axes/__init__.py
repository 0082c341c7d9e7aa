"""Between the user's times, dates or points and the numbers that stand for them."""
