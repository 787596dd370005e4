"""TEMP."""

from jaxlocm.learn.learner import make_learner as make_learner
from jaxlocm.learn.ppo import make_ppo as make_ppo
