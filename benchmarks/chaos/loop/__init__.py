"""The fault simulation's control loops: `serve --repeat` and owners that act by themselves, in virtual time."""
