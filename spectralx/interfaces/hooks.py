"""The hooks that a plugin may implement. Each returns a list."""

import pluggy

from spectralx.interfaces.bases.base import Basis
from spectralx.interfaces.extrapolator import Extrapolator
from spectralx.interfaces.kernels.base import Kernel, Weight
from spectralx.interfaces.reader import Reader

PROJECT = "spectralx"
hookspec = pluggy.HookspecMarker(PROJECT)
hookimpl = pluggy.HookimplMarker(PROJECT)
"""Marks a function as the implementation of a hook."""


@hookspec
def spectralx_kernels() -> list[Kernel]:
    """Return instances of `sx.Kernel`, for `smear(kernel=name)`."""
    raise NotImplementedError


@hookspec
def spectralx_weights() -> list[Weight]:
    """Return instances of `sx.Weight`, for `integral(name)`."""
    raise NotImplementedError


@hookspec
def spectralx_bases() -> list[Basis]:
    """Return instances of `sx.Basis`, for `smear(basis=name)`."""
    raise NotImplementedError


@hookspec
def spectralx_extrapolators() -> list[Extrapolator]:
    """Return instances of `sx.Extrapolator`, for `extrapolate(method=name)`."""
    raise NotImplementedError


@hookspec
def spectralx_readers() -> list[Reader]:
    """Return instances of `sx.Reader`, for `sx.read(format=name)` and for format detection."""
    raise NotImplementedError
