"""The record of surviving samples."""

from qsmc.sampling.samplers.interface import Method
from qsmc.sampling.samplers.surviving.options import Options
from qsmc.sampling.samplers.surviving.pilot import plan_from_pilot
from qsmc.sampling.samplers.surviving.plan import SurvivingPlan
from qsmc.sampling.samplers.surviving.relaxation import surviving_window
from qsmc.sampling.samplers.surviving.sampler import Surviving

METHOD = Method(
    options=Options,
    plan=SurvivingPlan,
    stream=1,
    prepare=plan_from_pilot,
    start=Surviving.start,
    restore=Surviving.restore,
    window=surviving_window,
)
