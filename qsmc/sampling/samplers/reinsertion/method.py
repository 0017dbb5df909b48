"""The record of reinsertion."""

from qsmc.models.base import Model
from qsmc.sampling.engines.interface import engine_of
from qsmc.sampling.samplers.interface import Method
from qsmc.sampling.samplers.reinsertion.options import Options
from qsmc.sampling.samplers.reinsertion.plan import ReinsertionPlan
from qsmc.sampling.samplers.reinsertion.sampler import Reinsertion
from qsmc.sampling.samplers.reinsertion.warm_up import reinsertion_window
from qsmc.sampling.settings import EFFORT


def _prepare(model: Model, options: Options, *_: object) -> ReinsertionPlan:
    return ReinsertionPlan(**{n: value for n, value in vars(options).items() if n not in EFFORT})


METHOD = Method(
    options=Options,
    plan=ReinsertionPlan,
    stream=0,
    prepare=_prepare,
    start=Reinsertion.start,
    restore=Reinsertion.restore,
    window=reinsertion_window,
    side_by_side=lambda model: engine_of(model).side_by_side(model),
    advance_together=Reinsertion.advance_together,
)
