"""The built-in readers, as a plugin. In detection the later ones take precedence."""

from spectralx.interfaces.plugins import Reader, hookimpl
from spectralx.io.reading.formats.arrays import Hdf5Reader, NumpyReader
from spectralx.io.reading.formats.milc import MilcReader
from spectralx.io.reading.formats.netcdf_reader import NetcdfReader
from spectralx.io.reading.formats.pyerrors import PyerrorsReader
from spectralx.io.reading.formats.text.layouts import LAYOUTS, TextReader


@hookimpl
def spectralx_readers() -> list[Reader]:
    binary = [MilcReader(), PyerrorsReader(), NumpyReader(), Hdf5Reader(), NetcdfReader()]
    return [*map(TextReader, LAYOUTS), *binary]
