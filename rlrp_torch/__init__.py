"""Cartoon-texture decomposition under heavy-tailed noise, missing pixels and blur.

`__init__.pyi` lists the exports. They load on first use, so that the command line can print its
help without waiting for torch.
"""

import lazy_loader

from rlrp_torch import _stored

__version__ = "0.3.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

_stored.open_old_pickles()
