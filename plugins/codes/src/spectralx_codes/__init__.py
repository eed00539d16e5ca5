"""Readers for the lattice codes' own files. docs/formats.md lists them."""

import spectralx as sx
from spectralx_codes.chroma import Chroma
from spectralx_codes.corr_io import CorrIo
from spectralx_codes.hadrons import Hadrons
from spectralx_codes.hirep import HiRep
from spectralx_codes.latanalyze import LatAnalyze
from spectralx_codes.mesons import Mesons
from spectralx_codes.nissa import Nissa
from spectralx_codes.sfcf import Sfcf
from spectralx_codes.sigmond import Sigmond
from spectralx_codes.tmlqcd import TmLqcd


@sx.hookimpl
def spectralx_readers() -> list[sx.Reader]:
    text = [Chroma(), Hadrons(), HiRep(), Nissa(), Sfcf(), TmLqcd()]
    return [Mesons(), CorrIo(), *text, LatAnalyze(), Sigmond()]
