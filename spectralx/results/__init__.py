"""`Result`: an estimate that knows what it is, and its way to and from a user's Dataset.

`result` is where every step starts and ends. `record` says what one point is, and `ledger` ties
each point to its record, through any selection or join. `stored` lays the errors out as variables.
"""
