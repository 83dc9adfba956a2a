"""What the kernels of the forward-backward algorithm share. They know a law by its `GapForm`.

A state is dropped once a newer one outweighs it by e^CUT at every future time. For shape >= 1 the
ratio of their densities only falls, so today's terms decide. For shape < 1 it rises, but never
past the ratio of exp(-e) at the end of the window, so that decides. Under a law with an onset, the
newer state counts only once that holds it back by less than e^RIPE.
"""

import math

from retas_gpu.arrays import Array, Host
from retas_gpu.backends.contracts import Sweeps
from retas_gpu.backends.portable.forward_backward import ForwardBackward
from retas_gpu.backends.space import Space
from retas_gpu.model.gap_laws import FusedRenewal, GapForm, GapMoments

RIPE = 4.0


class FusedForwardBackward(ForwardBackward):
    def __init__(self, space: Space, t: Host, end: float, skipping: bool) -> None:
        super().__init__(space, t, end, skipping)
        self._final_ages = space.upload(end - t)

    def final_decay(self, form: GapForm) -> Array:
        """e at each state's age at the end of the window."""
        ages = self._final_ages * math.exp(-form.log_scale)
        return ages**form.power if form.power < 1 else ages

    def _smoothed(self, result: Sweeps, p_main: Array, moments: Host, law: FusedRenewal) -> Sweeps:
        gradient = law.gradient_from_moments(GapMoments(*moments.tolist()))
        return self._completed(result, p_main, gradient, law)
