"""The one way to run a compiled function: device, precision, compilation, memory and progress."""
