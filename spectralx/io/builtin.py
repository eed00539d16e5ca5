"""The built-in readers, as a plugin. In detection the later ones take precedence."""

from spectralx.hooks import hookimpl
from spectralx.io.arrays import Hdf5Reader, NetcdfReader, NumpyReader
from spectralx.io.pyerrors_json import PyerrorsReader
from spectralx.io.reader import Reader
from spectralx.io.text.layouts import LAYOUTS, TextReader


@hookimpl
def spectralx_readers() -> list[Reader]:
    binary = [PyerrorsReader(), NumpyReader(), Hdf5Reader(), NetcdfReader()]
    return [*map(TextReader, LAYOUTS), *binary]
