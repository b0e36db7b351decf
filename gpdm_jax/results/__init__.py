"""`Results`, and what is done after a fit: tables, tests, prediction and saving."""
