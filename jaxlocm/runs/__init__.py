"""All that is impure around a learner: devices, chunks, budgets, folders and logs."""
