"""Flexibility trading between neighbouring electricity markets, without a central operator.

    net = coupling.load_network("rts96-uneven")
    ds = coupling.couple(net)

The names in `__init__.pyi` are public, and keep working from release to release. The modules are
not. Each name is imported on first use, so the command starts at once and a worker loads only its
part.
"""

from importlib import metadata as _metadata
from typing import Any as _Any

import lazy_loader as _lazy_loader

_public, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> _Any:
    return _metadata.version("pandapower-coupling") if name == "__version__" else _public(name)
