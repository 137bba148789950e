"""Differences, squares and lags of regressors, named as fMRIPrep names them."""

import numpy as np

from bidsapp.denoise.numerics.regression import Design
from bidsapp.denoise.schema.terms import Term
from bidsapp.denoise.signals.motion import backward_difference


def expand(
    base: Design, term: Term, *, differences: np.ndarray | None = None, copy_second: bool = False, start: int = 0
) -> Design:
    """Apply a term's functions, then add its expansions, each of all the columns so far.

    ``differences`` are the base's own, if they are not plain backward differences. The first difference, at frame
    ``start``, is undefined: it is 0 or, with ``copy_second``, the one after it.
    """

    def apply(operation: str, design: Design) -> Design:
        x = design.values
        if operation == "sq":
            return _suffixed(design, "power2", x**2)
        if operation == "d":
            if design is base and differences is not None:
                return _suffixed(design, "derivative1", differences)
            change = backward_difference(x)
            change[: start + 1] = change[start + 1] if copy_second else 0
            return _suffixed(design, "derivative1", change)
        lag = 2 if operation == "lag2" else 1
        return _suffixed(design, f"lag{lag}", np.vstack([np.zeros((lag, x.shape[1])), x[:-lag]]))

    design = base
    for operation in term.wrappers:
        design = apply(operation, design)
    for operation in term.expansions:
        added = [apply(each, design) for each in (("lag", "lag2") if operation == "lag2" else (operation,))]
        design = Design.join([design, *added], len(design.values))
    return design


def _suffixed(design: Design, suffix: str, values: np.ndarray) -> Design:
    return Design(tuple(f"{name}_{suffix}" for name in design.names), values)
