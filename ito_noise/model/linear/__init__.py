"""The linear part A of a drift: how it is found, and the functions of h A that an exponential integrator needs."""
