"""Dormand–Prince steps in the compiled loop, with the weights and limits of the plain stepper."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from hebbtorch.dynamics.compiled.equation import CompiledEquation
from hebbtorch.dynamics.compiled.fixed import BETWEEN_RETURNS
from hebbtorch.dynamics.compiled.records import RecordPlan
from hebbtorch.dynamics.recorder import Saved
from hebbtorch.dynamics.systems import FAINTEST, NetworkSystem
from hebbtorch.kernels import cache, structures
from hebbtorch.solvers.adaptive_steps import CHECK_EVERY, FIRST_STEP
from hebbtorch.solvers.step_control import SHORT, Control, shortest
from hebbtorch.solvers.step_limit import StepLimit
from hebbtorch.solvers.stepper import Stepper
from hebbtorch.solvers.tableaus import DOPRI5, DOPRI5_DENSE_OUTPUT


class CompiledAdaptive(Stepper):
    """An adaptive stepper whose state lives in the loop, so it cannot be forked. `y` is at the last record."""

    def __init__(
        self,
        compiled: CompiledEquation,
        plan: RecordPlan,
        system: NetworkSystem,
        control: Control,
        limit: StepLimit,
        alive: Tensor,
        start: float,
        end: float,
    ) -> None:
        super().__init__(system, alive, start, end)
        self.compiled, self.plan, self.limit = compiled, plan, limit
        self.loop = loop = compiled.loop_for(
            system, DOPRI5, between_syncs=len(DOPRI5.rows), patterns=plan.patterns
        )
        cache.address("adaptive.advance", loop.dtype)
        loop.slots[:, structures.STATE] = loop.slots[:, loop.loop.kept] = compiled.by_member(self.y)
        loop.alive[:], limits = alive.numpy().ravel(), torch.finfo(loop.dtype)
        self.tries_per_return = max(1, BETWEEN_RETURNS // (loop.cost * len(DOPRI5.rows)))
        self.control = loop.loop.control = structures.Control(
            weights=control.weights[:, 1:].double().contiguous(),
            between=np.ascontiguousarray(DOPRI5_DENSE_OUTPUT[1:, 1:].T),
            relative=control.rtol / control.share,
            least=control.least.double().expand(compiled.batch).contiguous(),
            most=float(control.most),
            short_step=SHORT,
            short_atol=float(control.short_atol),
            shortest=shortest(0),
            faintest=FAINTEST * limits.eps,
            tiny=limits.tiny,
            first_step=FIRST_STEP,
            max_step=control.max_step,
            max_tries=limit.most,
            stretch=limit.stretch,
            check_every=CHECK_EVERY,
            end=end,
            errors=np.zeros(loop.members),
            sizes=np.zeros((loop.members, 3)),
            variable_weights=np.zeros((loop.members, len(compiled.cell.variables))),
            t=start,
            h=FIRST_STEP,
            since=start,
        )

    def advance_through(self, times: np.ndarray, progress: Callable[[float], object]) -> Saved:
        """Return the records at `times`.

        If the step limit is reached, it returns the records up to there, and raises the error at the next
        call.
        """
        loop, control = self.loop, self.control
        saved, records = self.plan.blank(loop, len(times))
        control.times, control.saved = times, 0
        while control.saved < len(times) and not control.is_stuck:
            control.budget = self.tries_per_return
            loop.run("adaptive.advance", records=records)
            progress(min(control.t, times[-1]))
        self.t = control.t
        self.steps = control.steps
        self.rejected = control.rejected
        self.evaluations = control.evaluations
        self.alive = torch.from_numpy(loop.alive.copy()).view(self.compiled.batch)
        if control.saved == 0:
            raise self.limit.error(control.t, control.tried)
        self.y = self._zero_diverged(loop.slots[:, loop.loop.kept].view(self.y.shape))
        return self.plan.finished(saved).first(control.saved)
