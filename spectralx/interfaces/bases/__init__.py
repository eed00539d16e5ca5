"""What a state adds to C(t): the interface, and the built-in bases."""
