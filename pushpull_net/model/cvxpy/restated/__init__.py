"""The real DCP problem that is translated, which is the user's own or one that says the same.

`formulation` has the user's problem as it stands, and `restatement` rebuilds one atom by atom. `geometric` does that in
the logarithms of the Variables, and `complex_parts` in their real and imaginary parts. `exponentials` takes a
geometric program's result back out of the logarithms.
"""
