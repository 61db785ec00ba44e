"""The exact posterior, by a quadrature that places its own nodes."""
