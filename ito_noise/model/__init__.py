"""A checked integrand or equation, its noises, statistics and payoff, and the scheme that joins them in one step."""
