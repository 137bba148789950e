"""The steps that a recipe may list. Each has its options, its arithmetic and its sentence in one module."""

from bidsapp.denoise.steps.butterworth import Butterworth
from bidsapp.denoise.steps.despike import Despike
from bidsapp.denoise.steps.filter import Filter as Filter
from bidsapp.denoise.steps.gaussian import Gaussian, RunningLine
from bidsapp.denoise.steps.ica import Ica
from bidsapp.denoise.steps.interpolate import Interpolate
from bidsapp.denoise.steps.plugin import Plugin
from bidsapp.denoise.steps.projection import Detrend, Fourier
from bidsapp.denoise.steps.regress import Regress
from bidsapp.denoise.steps.scale import Scale

Step = Scale | Detrend | Interpolate | Butterworth | Gaussian | RunningLine | Fourier | Regress | Despike | Ica | Plugin
