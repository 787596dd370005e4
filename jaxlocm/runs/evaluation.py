# TEMP
from jaxlocm.runs.run import CHAMPION as CHAMPION
from jaxlocm.runs.run import TEST as TEST
from jaxlocm.runs.run import VALIDATION as VALIDATION
from jaxlocm.runs.run import Evaluation as Evaluation
from jaxlocm.runs.run import evaluations_of as evaluations_of
