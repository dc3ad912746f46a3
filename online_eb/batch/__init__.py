"""In a clone, this loads `online_eb.batch` from the top-level folder `batch`.

It is not installed, since an installer puts that folder itself in this place.
"""

import importlib.util
import sys
from pathlib import Path

_source = Path(__file__).parents[2] / "batch" / "__init__.py"
_spec = importlib.util.spec_from_file_location(__name__, _source)
sys.modules[__name__] = importlib.util.module_from_spec(_spec)
_spec.loader.exec_module(sys.modules[__name__])
