"""The built-in readers, as a plugin. In detection the later ones take precedence."""

from spectralx.hooks import hookimpl
from spectralx.io.arrays import NumpyReader
from spectralx.io.hdf5 import Hdf5Reader
from spectralx.io.milc import MilcReader
from spectralx.io.netcdf_reader import NetcdfReader
from spectralx.io.pyerrors_json import PyerrorsReader
from spectralx.io.reader import Reader
from spectralx.io.text.layouts import LAYOUTS, TextReader


@hookimpl
def spectralx_readers() -> list[Reader]:
    binary = [MilcReader(), PyerrorsReader(), NumpyReader(), Hdf5Reader(), NetcdfReader()]
    return [*map(TextReader, LAYOUTS), *binary]
