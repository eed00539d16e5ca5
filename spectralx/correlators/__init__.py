"""The data model of a correlator, and what can be done with one before the reconstruction."""
