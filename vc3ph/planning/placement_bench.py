"""Tries sets of inverter phases on the plant: at the hard moments known, and at every step."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from vc3ph.arrays import Flags, Floats, Indices
from vc3ph.planning.moments import Moment, Moments, Replay, hardest_steps, margins_pu
from vc3ph.planning.placement_milp import Cut
from vc3ph.planning.reach import Reach, Task, best_reach, converged
from vc3ph.simulation.run import Run
from vc3ph.simulation.scenario import Scenario

FIRST_MOMENTS_PER_SIDE = 2
HARDEST_STEPS, SAMPLED_STEPS = 300, 300
FAILURES_PER_WALK = 4
# Rounds of the LP spent on a wide margin, which lets one q serve many steps.
WALKING_PATIENCE = 3


class Bench:
    """Every trial leaves `cuts` for the MILP, and every failed walk new `moments`.

    `idle` is the run without control. Active regulators are held where it had them.
    `progress` is told the steps walked, and the steps to walk.
    """

    def __init__(self, scenario: Scenario, idle: Run, progress: Callable[[int, int], None]) -> None:
        self._progress = progress
        self._scenario, self._replay, self._at = scenario, Replay(scenario), Moments(idle)
        sides_pu = margins_pu(idle, "customers", scenario.settings.limits)
        self.idle_pu = sides_pu.min(axis=0)
        self.size = len(scenario.phases)
        self.cuts: list[Cut] = []
        self._tried: dict[bytes, tuple[Flags, float]] = {}
        step_s = scenario.profiles.step_s
        steps = [
            k for side in sides_pu for k in hardest_steps(side, step_s, FIRST_MOMENTS_PER_SIDE)
        ]
        steps.sort(key=self.idle_pu.__getitem__)
        # The latest q found for each moment. The one that last decided a trial comes first.
        self._q_kvar: dict[Moment, Floats] = {self._at[k]: np.zeros(self.size) for k in steps}
        self.moments = list(self._q_kvar)

    def task(self, chosen: Flags) -> Task:
        return Task(self._scenario.customer_nodes, self._scenario.settings.limits, chosen)

    def failed(self, goal_pu: float) -> list[Flags]:
        """The sets that were tried and fell short of a margin."""
        return [chosen for chosen, at_most_pu in self._tried.values() if at_most_pu < goal_pu]

    def margin_pu(self, chosen: Flags, floor_pu: float, enough_pu: float) -> float:
        """A set's margin at the worst known moment; exact only between the two margins given."""
        task, worst_pu = self.task(chosen), enough_pu
        for moment in list(self.moments):
            if self.idle_pu[moment.step] >= worst_pu or self._does(moment, task, worst_pu):
                continue
            reached_pu = self._reach(moment, task, (floor_pu, worst_pu)).margin_pu
            if reached_pu < worst_pu:
                worst_pu = reached_pu
                self.moments.sort(key=moment.__ne__)
            if worst_pu < floor_pu:
                break
        if worst_pu < enough_pu:
            self._tried[chosen.tobytes()] = chosen, max(worst_pu, np.nextafter(floor_pu, -np.inf))
        return worst_pu

    def reaches(self, chosen: Flags) -> Iterator[tuple[Moment, Reach]]:
        """A set's best at each known moment; on a large feeder, exact at the tightest alone."""
        least_pu, task = self.margin_pu(chosen, -np.inf, np.inf), self.task(chosen)
        for moment in self.moments:
            plant, q_kvar = self._replay.plant_at(moment), self._q_kvar[moment]
            yield moment, best_reach(plant, moment.step, task, q_kvar, (-np.inf, least_pu))

    def _reach(self, moment: Moment, task: Task, wanted_pu: tuple[float, float]) -> Reach:
        plant = self._replay.plant_at(moment)
        reach = best_reach(plant, moment.step, task, self._q_kvar[moment], wanted_pu, patience=1)
        self._q_kvar[moment] = reach.flow.q_kvar
        self.cuts = [
            *self._corrected(moment, task.usable, reach.margin_pu),
            Cut.of(moment, task, reach),
        ]
        return reach

    def holds(self, chosen: Flags, goal_pu: float, *, every_step: bool) -> bool:
        """Find a q that gives the margin at each step, or else add some steps where none does.

        Unless `every_step` is asked for, a sample is walked.
        """
        task, known, done = self.task(chosen), len(self.moments), 0
        answers = {moment.step: q_kvar * chosen for moment, q_kvar in self._q_kvar.items()}
        q_kvar = answers[self.moments[0].step]
        doubtful = np.setdiff1d(np.flatnonzero(self.idle_pu < goal_pu), list(answers))
        for steps in self._in_stages(doubtful)[: None if every_step else -1]:
            resume_at = 0
            for step in steps.tolist():
                self._progress(done := done + 1, len(doubtful))
                if step < resume_at:
                    continue
                q_kvar, holds = self._answer(self._at[step], task, goal_pu, q_kvar, answers)
                if not holds:
                    self._q_kvar[self._at[step]] = q_kvar
                    self.moments.insert(0, self._at[step])
                    resume_at = step + len(self.idle_pu) // 100
                if len(self.moments) >= known + FAILURES_PER_WALK:
                    return False
            if len(self.moments) > known:
                return False
        return True

    def _answer(
        self,
        moment: Moment,
        task: Task,
        goal_pu: float,
        last_kvar: Floats,
        answers: dict[int, Floats],
    ) -> tuple[Floats, bool]:
        """The last step's q if it will do, or that of the step most like this one, or a new one."""
        if self._does(moment, task, goal_pu, last_kvar):
            return last_kvar, True
        steps, profiles = np.array(list(answers)), self._scenario.profiles
        traits = profiles.load, profiles.pv, 10 * self.idle_pu
        unlike = sum(np.abs(trait[steps] - trait[moment.step]) for trait in traits)
        q_kvar = answers[steps[np.argmin(unlike)]]
        if self._does(moment, task, goal_pu, q_kvar):
            return q_kvar, True
        plant, wanted_pu = self._replay.plant_at(moment), (goal_pu, goal_pu)
        reach = best_reach(plant, moment.step, task, q_kvar, wanted_pu, WALKING_PATIENCE)
        answers[moment.step] = reach.flow.q_kvar
        return reach.flow.q_kvar, reach.margin_pu >= goal_pu

    def _does(
        self, moment: Moment, task: Task, goal_pu: float, q_kvar: Floats | None = None
    ) -> bool:
        q_kvar = self._q_kvar[moment] * task.usable if q_kvar is None else q_kvar
        flow = converged(self._replay.plant_at(moment), moment.step, q_kvar)
        return flow is not None and task.margin_pu(flow) >= goal_pu

    def _in_stages(self, steps: Indices) -> tuple[Indices, Indices, Indices]:
        """The hardest steps, a sample of all, and the rest. A set that fails then fails early."""
        hardest = steps[np.argsort(self.idle_pu[steps], kind="stable")[:HARDEST_STEPS]]
        others = np.setdiff1d(steps, hardest)
        sample = others[:: len(others) // SAMPLED_STEPS + 1]
        return np.sort(hardest), sample, np.setdiff1d(others, sample)

    def _corrected(self, moment: Moment, chosen: Flags, reached_pu: float) -> Iterator[Cut]:
        """The plant is not linear, and a cut may deny a margin that it has now shown."""
        for cut in self.cuts:
            short_pu = reached_pu - cut.at(chosen) if cut.moment == moment else 0
            yield replace(cut, base_pu=cut.base_pu + short_pu) if short_pu > 0 else cut
