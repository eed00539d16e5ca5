"""The versions of the package and of its archives."""

from importlib import metadata

__version__ = metadata.version("spectralx")
FORMAT_VERSION = 5
