"""Finds a study's mistakes before its first run starts."""

import jax

from jaxlocm.algorithms.factory import make_learner
from jaxlocm.config.schema import Config
from jaxlocm.config.unread import unread_options
from jaxlocm.learn.learner import Learner


def rehearsed(config: Config) -> Learner:
    """Its learner, which has been traced if that can show whether an option is read."""
    learner = make_learner(config)
    if unread_options(config):
        jax.eval_shape(lambda key: learner.update(learner.init(key)), jax.random.key(0))
    return learner
