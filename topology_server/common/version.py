"""The release's version. It lies in the lowest layer so that any folder may import it. The build reads it too."""

__version__ = "0.3.0"
