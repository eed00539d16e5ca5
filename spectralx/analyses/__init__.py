"""From a correlator to a result: labels around the solver."""
