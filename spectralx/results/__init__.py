"""What a result is, and how it keeps knowing that.

`record` says what one point is: its `quantity`, how it was computed, and its `history`. `ledger`
ties each point to its record, through any selection or join. `dataset` names the variables, and
is where every use of a result starts.
"""
