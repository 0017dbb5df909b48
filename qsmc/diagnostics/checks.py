"""The way into the diagnostics."""

from collections.abc import Sequence
from typing import Any

from qsmc.arrays import Arrays
from qsmc.diagnostics.reinsertion import reinsertion_window
from qsmc.diagnostics.splitting import splitting_window
from qsmc.diagnostics.surviving import surviving_window
from qsmc.diagnostics.window import Window
from qsmc.models.base import Model


def window_of(model: Model, plan: Any, tallies: Sequence[Arrays]) -> Window:
    """The part of some replicas' tallies that counts."""
    windows: Any = {
        "reinsertion": reinsertion_window,
        "surviving": surviving_window,
        "splitting": splitting_window,
    }
    return windows[plan.method](model, plan, tallies)


def findings_of(model: Model, plan: Any, tallies: Any, window: Window, estimates: Any) -> list[Any]:
    from qsmc.diagnostics.mixing import model_warnings
    from qsmc.findings import Finding, literal

    found = [
        *model_warnings(model, plan.method, window, estimates),
        *window.warnings,
        *model.caveats,
    ]
    return [
        Finding(x.partition(": ")[0], literal(x.partition(": ")[2])) if isinstance(x, str) else x
        for x in found
    ]
