"""TEMP."""

from jaxlocm.learn.optimizers import Metrics as Metrics
