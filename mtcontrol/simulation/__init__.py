"""Controllers, scenarios, the compiled stepper, responses and sweeps."""
