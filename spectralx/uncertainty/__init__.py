"""What `syst` is made of, and how that goes through later steps."""
