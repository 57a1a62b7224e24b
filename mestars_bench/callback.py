"""The chart of agent against AO, for your own `model.learn`."""

import itertools
import sys
import tempfile
import warnings
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import TensorBoardOutputFormat

from agents.sb3.agent import as_agent
from agents.sb3.live import set_up_of
from agents.sb3.model import snapshot
from agents.training.curves import Chart
from mestars_bench.contestants.kinds import Contestant
from mestars_bench.contestants.parsing import agent_entries, method_entries
from mestars_bench.report.learning import Training, learning_curves, training_of
from mestars_bench.report.shell import tensorboard_command
from mestars_bench.runs.reference_lines import ReferenceLines, default_lines
from mestars_bench.runs.runner import Compute
from mestars_bench.runs.store import Store
from mestars_bench.runs.tuning import prepared
from mestars_bench.selection import Selection
from mestars_env import InputError, Problem
from mestars_env.env.dynamics.episodes import MAX_ENVS
from mestars_env.env.play.rollout import Wrap
from mestars_env.env.play.trials import Trials, known_of, mean_value, scores_of
from mestars_env.errors import checked_count
from mestars_env.files.channels.fingerprints import channel_fingerprint
from mestars_env.files.charts import CURVE_TAG, naming
from mestars_env.problem.objective import decimals_for
from mestars_env.scoring.evaluation import designs_in
from mestars_env.scoring.score import Score
from mestars_env.settings.resolution import SetUp, checked_rules, open_file

_AGENT_RUN = "agent"


class BaselineCallback(BaseCallback):
    """An SB3 callback that draws the model's score in TensorBoard, among level lines for other methods.

    The scenario, rules, drawn errors, pilots, normalisation and frame stacking come from the model's environment. The
    chart goes to the model's `tensorboard_log`, or without one to a new folder under `runs/`. The training is not
    changed.

    Args:
        methods: Written as for `compare`. They are tuned and solved once, and cached. By default, AO and two others, or
            under a problem `autodiff` and two others.
        channels: The number of validation channels on which all are scored.
        every: The timesteps between two points of the curve.
        jobs: The cores to use. By default, all.
        wrap: Your own wrappers, as for `compare`.
        problem: The `Problem` that all are scored by. By default, that of the model's environment.
        verbose: With 1, each point is also printed.

    Attributes:
        curve: The (timestep, score) pairs so far. A `learn` that does not go on from the last begins a new curve.
        reference: Each method's score.
        folder: Where the logs are.

    Example:
        >>> import gymnasium as gym
        >>> from stable_baselines3 import PPO
        >>> from mestars_bench import BaselineCallback
        >>> callback = BaselineCallback(["stay"], channels=2, every=32, jobs=1)
        >>> _ = PPO("MlpPolicy", gym.make("MEStarsRSMA-v0"), n_steps=64).learn(64, callback)
        >>> [step for step, score in callback.curve], round(callback.reference["stay"], 1)
        ([0, 32, 64], 12.5)
    """

    def __init__(
        self,
        methods: Any = None,
        channels: int = 16,
        every: int = 5_000,
        *,
        jobs: int | None = None,
        wrap: Wrap | None = None,
        problem: Problem | None = None,
        verbose: int = 0,
    ) -> None:
        super().__init__(verbose)
        self._methods = None if methods is None else method_entries(methods)
        if any(one.label == _AGENT_RUN for one in self._methods or ()):
            raise InputError(f"the method {_AGENT_RUN} has the name of the model's own curve. Give it another label")
        self._channels, self._every = checked_count("channels", channels, high=MAX_ENVS), checked_count("every", every)
        self._compute = Compute.asked_for(jobs)
        self._wrap, self._problem = wrap, problem
        self.curve: list[tuple[int, float]] = []
        self.reference: dict[str, float] = {}
        self.folder: Path | None = None
        self._training: Training | None = None
        self._model: Callable[[], object] = lambda: None  # the one that the curve is of

    def figure(self) -> Figure:
        """The curve among the levels, one column wide. For a band over several seeds, use `learning_curves`."""
        return learning_curves(self)

    def _on_training_start(self) -> None:
        env = self.training_env
        if (set_up := set_up_of(env)) is None:
            raise InputError(
                "BaselineCallback cannot read a mestars scenario from the model's environment. Train on gym.make(...), "
                "agents.MEStarsVecEnv or, in place of SuperSuit, agents.ElementVecEnv"
            )
        scenario, rules, source, cut = set_up
        if len(set(env.get_attr("scenario"))) > 1:
            warnings.warn("the copies have different scenarios; the curve uses the first one's", stacklevel=2)
        file = open_file(source.channel_file, source.channel_options)
        channels = file.read(scenario) if file else None
        instances = Selection(SetUp(scenario, rules, channels=channels), file=file).held_out(self._channels)
        if self._problem is not None:
            rules = checked_rules(rules.env, rules.changes() | {"problem": self._problem}, lambda: instances[0])
        selection = Selection(SetUp(scenario, rules, channels=channels), file=file)
        self._instances, self._selection = instances, selection
        entry = self._entry()  # refuses a wrapper that cannot be played before the wait
        if source.split == "validation" or entry.channels_met().intersection(map(channel_fingerprint, instances)):
            warnings.warn("the curve's channels are not held out. Train with split='train'", stacklevel=2)
        if len(instances) < self._channels:
            warnings.warn(f"the file's validation part has only {len(instances)} channels", stacklevel=2)
        methods = method_entries(default_lines(rules)) if self._methods is None else self._methods
        with tempfile.TemporaryDirectory() as scratch:
            self.reference = ReferenceLines(methods, selection, instances)(Store(Path(scratch)), self._compute)
        batched = self._wrap is None and cut is None
        self._trials = Trials(instances, rules, self._compute.jobs) if batched else None
        self._begin_curve(training_of(self.curve, self.reference, scenario, rules, [one.digest for one in instances]))
        self._open_chart()
        self._score()

    def _begin_curve(self, training: Training) -> None:
        """The curve goes on only where the same model goes on with the same task. Otherwise a new one begins."""
        has_gone_back = bool(self.curve) and self.model.num_timesteps < self.curve[-1][0]
        is_same = self._training is not None and self._training.task == training.task and self._model() is self.model
        if self.curve and (has_gone_back or not is_same):
            self.curve, self.folder = [], None
        elif self.curve and self.curve[-1][0] == self.model.num_timesteps:  # that point is scored again
            self.curve.pop()
        self._training = training._replace(curve=self.curve)
        self._model = weakref.ref(self.model)

    def _entry(self) -> Contestant:
        """The model as it is now."""
        (entry,) = agent_entries({"the model": self.model}, wraps=self._wrap)
        return prepared(entry, self._selection)

    def _scores(self) -> list[Score]:
        if self._trials is not None:
            return self._trials.run(as_agent(snapshot(self.model, "the model")).act)
        task = self._selection.rules.task
        results = map(self._entry().solve, known_of(task, self._instances))
        return scores_of(task, self._instances, list(map(designs_in, results)))

    def _open_chart(self) -> None:
        writers = [one.writer for one in self.logger.output_formats if isinstance(one, TensorBoardOutputFormat)]
        earlier = self.folder
        if writers:
            self.folder = Path(writers[0].get_logdir())
        elif self.folder is None:
            numbered = (Path("runs", f"learn-{number}") for number in itertools.count(1))
            self.folder = next(folder for folder in numbered if not folder.exists())
        if self.folder != earlier:
            print(f"Open TensorBoard with: {tensorboard_command(self.folder)}", file=sys.stderr)
        span = self.model.num_timesteps, self.locals["total_timesteps"]
        points = (span[1] - span[0]) // self._every + 2
        task = self._selection.rules.task
        self._objective = task.measured(task.objective(self._selection.scenario)).name
        self._chart = Chart(self.folder, _AGENT_RUN, self.reference, self._objective, span, points, opening=True)

    def _score(self) -> None:
        step, score = self.model.num_timesteps, mean_value(self._scores())
        self.curve.append((step, score))
        self._chart.add_point(step, score)
        self.logger.record(naming(self._objective, CURVE_TAG), score, exclude="tensorboard")
        if self.verbose:
            rates = {"agent": score, **self.reference}
            shown = ", ".join(f"{label} {rate:.{decimals_for(rate)}f}" for label, rate in rates.items())
            print(f"step {step}: {shown}", file=sys.stderr)

    def _on_step(self) -> bool:
        if self.num_timesteps // self._every > self.curve[-1][0] // self._every:
            self._score()
        return True

    def _on_training_end(self) -> None:
        if self.curve[-1][0] == self.model.num_timesteps:  # that point came before the last update
            self.curve.pop()
        self._score()
        if self._trials is not None:
            self._trials.close()
        self._chart.close()
