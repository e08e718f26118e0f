"""The reconstruction methods. Each module holds a `METHOD`, as `base` describes."""

from importlib import import_module
from typing import TYPE_CHECKING

from seamcube.errors import require_choice

if TYPE_CHECKING:
    from seamcube.methods.base import Method

METHODS = {
    "bayes": "seamcube.methods.bayes",
    "sdc500": "seamcube.methods.sdc500",
    "rtlsr_mp": "seamcube.methods.kernel_models.rtlsr_mp",
    "cascade": "seamcube.methods.kernel_models.cascade",
    "hants": "seamcube.methods.hants",
    "tsrm": "seamcube.methods.tsrm",
}
# Raise one whenever the same input and options give other values: runs never mix two versions.
MODEL_VERSIONS = {"bayes": 3, "sdc500": 2, "rtlsr_mp": 2, "cascade": 2, "hants": 2, "tsrm": 2}
SEAMS_VERSION = 2
DEFAULT_METHOD = "bayes"


def find_method(name: str) -> "Method":
    require_choice("method", name, METHODS)
    return import_module(METHODS[name]).METHOD
