"""TEMP."""

from jaxlocm.nets.building import CustomNetwork as CustomNetwork
