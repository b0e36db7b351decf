"""Formulas: read once into terms and syntax trees, which are then both checked and evaluated."""
