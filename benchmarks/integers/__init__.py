"""Mixed-integer models and drawn problems, for `dantzig-wolfe`."""
