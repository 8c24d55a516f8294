"""The Gaussian processes: exact, nearest-neighbour and low-rank."""
