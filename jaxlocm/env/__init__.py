"""The functional environment: `init`, `step` and `observe`."""
