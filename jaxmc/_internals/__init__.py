"""All that leans on JAX's internals or on how XLA compiles."""
