"""One agent's subproblem, solved to full precision and with no message."""
