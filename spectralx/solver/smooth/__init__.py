"""The prior for a ρ that is smooth, and may follow a shape. See docs/method.md#a-smooth-prior."""
