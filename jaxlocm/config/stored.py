# TEMP
from jaxlocm.storage.checkpoints import config_for_rules as config_for_rules
from jaxlocm.storage.checkpoints import config_of as config_of
from jaxlocm.storage.formats import Stored as Stored
