"""What is asked of a user's function, and what is remembered of the answer."""
