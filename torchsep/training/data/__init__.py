"""The data modules, and the simulations that they draw from."""
