"""Factor models: their search steps, exact fits, normal form and the SCAD penalty."""
