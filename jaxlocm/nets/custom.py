"""TEMP."""

from jaxlocm.nets.building import CustomNetwork as CustomNetwork
from jaxlocm.nets.building import reads_first_input as reads_first_input
