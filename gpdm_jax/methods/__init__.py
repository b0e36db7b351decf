"""The table of methods: each estimator's typed settings, and what the classes know of it.

Every module here is imported, and so enters the methods that it holds.
"""

import importlib
import pkgutil

for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_module.name}")
