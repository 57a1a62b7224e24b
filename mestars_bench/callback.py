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
from agents.sb3.live import TrainedIn, set_up_of
from agents.sb3.model import snapshot
from agents.training.curves import Chart
from mestars_bench.contestants.contestant import Contestant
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
from mestars_env.env.play.trials import Trials, known_instance, mean_value, scores_of
from mestars_env.errors import checked_count
from mestars_env.files.channels.fingerprints import channel_fingerprint
from mestars_env.files.charts import CURVE_TAG, tag_for_objective
from mestars_env.problem.objective import decimals_for
from mestars_env.scoring.evaluation import designs_in
from mestars_env.scoring.score import Score
from mestars_env.settings.resolution import SetUp, checked_rules, open_file

_AGENT_RUN = "agent"  # the name of the model's own curve in TensorBoard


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
        if self._methods and any(method.label == _AGENT_RUN for method in self._methods):
            raise InputError(f"the method {_AGENT_RUN} has the name of the model's own curve. Give it another label")
        self._channels = checked_count("channels", channels, high=MAX_ENVS)
        self._every = checked_count("every", every)
        self._compute = Compute.asked_for(jobs)
        self._wrap = wrap
        self._problem = problem
        self.curve: list[tuple[int, float]] = []
        self.reference: dict[str, float] = {}
        self.folder: Path | None = None
        self._training: Training | None = None
        self._model_of_curve: Callable[[], object] = lambda: None  # a weak reference, once there is a curve

    def figure(self) -> Figure:
        """The curve among the levels, one column wide. For a band over several seeds, use `learning_curves`."""
        return learning_curves(self)

    def _on_training_start(self) -> None:
        trained_in = self._read_training_env()
        self._choose_channels(trained_in)
        contestant = self._model_as_contestant()  # refuses a wrapper that cannot be played, before the long wait
        self._warn_of_channels(contestant, trained_in)
        self.reference = self._solve_reference()

        # Without the user's wrappers and a time limit, all channels can be played as one batch.
        rules = self._selection.rules
        can_batch = self._wrap is None and trained_in.cut is None
        self._trials = Trials(self._instances, rules, self._compute.jobs) if can_batch else None

        digests = [instance.digest for instance in self._instances]
        self._begin_curve(training_of(self.curve, self.reference, trained_in.scenario, rules, digests))
        folder = self._choose_folder()
        self._open_chart(folder)
        self._add_point()

    def _on_step(self) -> bool:
        period_now = self.num_timesteps // self._every
        period_of_last_point = self._last_point_step // self._every
        if period_now > period_of_last_point:
            self._add_point()
        return True

    def _on_training_end(self) -> None:
        if self._last_point_step == self.model.num_timesteps:  # that point came before the last update
            self.curve.pop()
        self._add_point()
        if self._trials is not None:
            self._trials.close()
        self._chart.close()

    @property
    def _last_point_step(self) -> int:
        step, _ = self.curve[-1]
        return step

    def _read_training_env(self) -> TrainedIn:
        """Return the scenario, rules and source of channels of the model's environment."""
        env = self.training_env
        trained_in = set_up_of(env)
        if trained_in is None:
            raise InputError(
                "BaselineCallback cannot read a mestars scenario from the model's environment. Train on gym.make(...), "
                "agents.MEStarsVecEnv or, in place of SuperSuit, agents.ElementVecEnv"
            )
        scenarios = set(env.get_attr("scenario"))
        if len(scenarios) > 1:
            warnings.warn("the copies have different scenarios; the curve uses the first one's", stacklevel=3)
        return trained_in

    def _choose_channels(self, trained_in: TrainedIn) -> None:
        """Set `_instances` to the validation channels, and `_selection` to the scenario and rules that score them."""
        scenario = trained_in.scenario
        rules = trained_in.rules
        file = open_file(trained_in.source.channel_file, trained_in.source.channel_options)
        channels = file.read(scenario) if file else None
        selection = Selection(SetUp(scenario, rules, channels=channels), file=file)
        instances = selection.held_out(self._channels)
        if self._problem is not None:
            rule_settings = rules.changes() | {"problem": self._problem}
            rules = checked_rules(rules.env, rule_settings, lambda: instances[0])
            selection = Selection(SetUp(scenario, rules, channels=channels), file=file)
        self._instances = instances
        self._selection = selection

    def _warn_of_channels(self, contestant: Contestant, trained_in: TrainedIn) -> None:
        """Warn if the model trains on the curve's channels, or if there are fewer of them than were asked for."""
        fingerprints = map(channel_fingerprint, self._instances)
        if trained_in.source.split == "validation" or contestant.seen_channels().intersection(fingerprints):
            warnings.warn("the curve's channels are not held out. Train with split='train'", stacklevel=3)
        if len(self._instances) < self._channels:
            warnings.warn(f"the file's validation part has only {len(self._instances)} channels", stacklevel=3)

    def _solve_reference(self) -> dict[str, float]:
        """Return each reference method's mean score on the curve's channels."""
        methods = self._methods
        if methods is None:
            methods = method_entries(default_lines(self._selection.rules))
        lines = ReferenceLines(methods, self._selection, self._instances)
        with tempfile.TemporaryDirectory() as scratch:
            return lines.mean_scores(Store(Path(scratch)), self._compute)

    def _begin_curve(self, training: Training) -> None:
        """Go on with the curve if the same model goes on with the same task. Otherwise begin a new one."""
        if self.curve:
            is_same_task = self._training is not None and self._training.task == training.task
            is_same_model = self._model_of_curve() is self.model
            has_gone_back = self.model.num_timesteps < self._last_point_step
            if has_gone_back or not is_same_task or not is_same_model:
                self.curve = []
                self.folder = None
            elif self._last_point_step == self.model.num_timesteps:  # that point is scored again
                self.curve.pop()
        self._training = training._replace(curve=self.curve)
        self._model_of_curve = weakref.ref(self.model)

    def _choose_folder(self) -> Path:
        """Set `folder` to the model's TensorBoard log, or else to a folder of the curve's own, and return it."""
        outputs = self.logger.output_formats
        writers = [output.writer for output in outputs if isinstance(output, TensorBoardOutputFormat)]
        earlier_folder = self.folder
        if writers:
            self.folder = Path(writers[0].get_logdir())
        elif self.folder is None:
            numbered_folders = (Path("runs", f"learn-{number}") for number in itertools.count(1))
            self.folder = next(folder for folder in numbered_folders if not folder.exists())
        if self.folder != earlier_folder:
            print(f"Open TensorBoard with: {tensorboard_command(self.folder)}", file=sys.stderr)
        return self.folder

    def _open_chart(self, folder: Path) -> None:
        first_step = self.model.num_timesteps
        last_step = self.locals["total_timesteps"]
        n_points = (last_step - first_step) // self._every + 2  # with one at each end
        task = self._selection.rules.task
        objective = task.objective(self._selection.scenario)
        self._objective_name = task.measured(objective).name
        span = (first_step, last_step)
        self._chart = Chart(folder, _AGENT_RUN, self.reference, self._objective_name, span, n_points, opening=True)

    def _model_as_contestant(self) -> Contestant:
        """Return a snapshot of the model as it is now, prepared for the curve's scenario and rules."""
        (contestant,) = agent_entries({"the model": self.model}, wraps=self._wrap)
        return prepared(contestant, self._selection)

    def _score_model(self) -> list[Score]:
        """Return the model's present score on each of the curve's channels."""
        if self._trials is not None:
            agent = as_agent(snapshot(self.model, "the model"))
            return self._trials.run(agent.act)
        task = self._selection.rules.task
        contestant = self._model_as_contestant()
        designs = [designs_in(contestant.solve(instance)) for instance in known_instance(task, self._instances)]
        return scores_of(task, self._instances, designs)

    def _add_point(self) -> None:
        """Score the model, and add that to the curve, the chart and SB3's log."""
        step = self.model.num_timesteps
        score = mean_value(self._score_model())
        self.curve.append((step, score))
        self._chart.add_point(step, score)
        self.logger.record(tag_for_objective(self._objective_name, CURVE_TAG), score, exclude="tensorboard")
        if self.verbose:
            scores = {"agent": score, **self.reference}
            texts = [f"{label} {value:.{decimals_for(value)}f}" for label, value in scores.items()]
            print(f"step {step}: {', '.join(texts)}", file=sys.stderr)
