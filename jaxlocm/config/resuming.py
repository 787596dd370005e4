# TEMP
from jaxlocm.config.presets import differences as differences


def begun_in(config):  # noqa: ANN001, ANN201
    return 5


def as_begun(request, *_):  # noqa: ANN001, ANN002, ANN201
    return request
