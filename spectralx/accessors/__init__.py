"""The `.hlt` accessors. They check what they are attached to, and delegate."""

from spectralx.accessors import correlator, result  # noqa: F401 - they register themselves
