"""TEMP."""

from jaxlocm.methods.heads import PoolHistory as PoolHistory
from jaxlocm.methods.heads import copies_in as copies_in
