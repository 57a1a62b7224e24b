"""All that differs between the environments. A new one is one more entry in `TASK_SPECS`, which registers it too."""

from dataclasses import dataclass

from mestars_env.errors import InputError, unknown_name
from mestars_env.instance import Instance
from mestars_env.scenario import Scenario
from mestars_env.tasks import features
from mestars_env.tasks.features import Features

ENV_ID = "MEStarsRSMA-v0"
MULTIPATH_ID = "MEStarsMultipath-v0"
MOBILE_ID = "MEStarsMobile-v0"
BLIND_ID = "MEStarsBlind-v0"
FULL_CONTROL_ID = "MEStarsFullControl-v0"
COMPACT_ID = "MEStarsCompact-v0"
MULTISTREAM_ID = "MEStarsMultistream-v0"


@dataclass(frozen=True, kw_only=True)
class TaskSpec:
    """The description of one environment.

    Its code is named, not imported, so that registering an environment loads no compiler.
    """

    id: str
    scenario: str  # the example that is its default
    agent: str  # the name of its shipped agent
    features: Features  # the observation's entries. A control runs wherever it finds those that it reads
    observation: str = ""  # the module that fills them
    dynamics: str = "mestars_env.env.dynamics.tracked:TrackedEpisodes"  # the `Episodes` that carry out its actions
    problem_dynamics: str = "mestars_env.env.dynamics.under_problem:AscentEpisodes"  # the same, under a user's problem
    tracked: bool = True  # actions only move the elements, and observations have a block for each
    on_paths: bool = True  # its channels are path lists, and not the paper's model
    over_time: bool = False  # users move, moves cost, and every slot counts instead of the last alone
    blind: bool = False  # its policies know less than the other methods in its tables
    episode_steps: int = 16
    tracker_restarts: bool = False  # the default of that rule
    pays_change: float = 0.0  # if set, a step pays this multiple of the change in the reward, and episodes terminate
    policies_know: str  # what they observe, in words for a table
    known_without_gradient: str = ""  # the same with the gradient hidden, if `policies_know` names it

    def __reduce__(self) -> tuple[object, ...]:
        return task_spec_named, (self.id,)

    def has_task_of(self, other: "TaskSpec") -> bool:
        """Return whether both run the same scenarios, so that a policy for one can be compared in the other."""
        return self.on_paths == other.on_paths and self.over_time == other.over_time

    def adopt(self, scenario: Scenario | None) -> Scenario:
        """Return the scenario to run: this one, or without one, the environment's default.

        An environment on path lists turns a scenario of the paper's model into a multipath one, with the same sizes
        and users.
        """
        if not self.on_paths:
            return scenario or Scenario()
        default = Scenario.from_file(self.scenario)
        if scenario is not None and scenario.channel_model == "paper":
            return scenario.replace(channel_model="multipath", user_speed_mps=default.user_speed_mps)
        return scenario or default

    def check_scenario(self, scenario: Scenario) -> None:
        """Refuse a scenario with the other channel model, or with moving users in a static environment."""
        has_paths = scenario.channel_model == "multipath"
        users_move = scenario.user_speed_mps > 0
        if has_paths == self.on_paths and (self.over_time or not users_move):
            return
        cause = f"channel_model is {scenario.channel_model!r}"
        if users_move:
            cause += f" and user_speed_mps is {scenario.user_speed_mps:g}"
        raise InputError(f"{self.id} cannot run a scenario whose {cause}. Use {task_spec_for(scenario).id}")

    def check_instance(self, instance: Instance) -> None:
        """Refuse an instance with the other channel model."""
        if instance.paths is not None and not self.on_paths:
            raise InputError(f"{self.id} has the paper's channel model, but the instance has paths. Use {MULTIPATH_ID}")
        if instance.paths is None and self.on_paths:
            raise InputError(f"{self.id} needs an instance with paths. For the paper's channel model, use {ENV_ID}")


TASK_SPECS = {
    task_spec.id: task_spec
    for task_spec in (
        TaskSpec(
            id=ENV_ID,
            scenario="paper",
            agent="default",
            features=features.PHASES,
            observation="mestars_env.env.observations.phases",
            on_paths=False,
            policies_know="phases and gradient at the elements",
            known_without_gradient="phases at the elements",
        ),
        TaskSpec(
            id=MULTIPATH_ID,
            scenario="multipath",
            agent="multipath",
            features=features.FIELD,
            observation="mestars_env.env.observations.field",
            policies_know="worth near each element",
        ),
        TaskSpec(
            id=MOBILE_ID,
            scenario="mobile",
            agent="mobile",
            features=features.DRIFTING_FIELD,
            observation="mestars_env.env.observations.field",
            over_time=True,
            episode_steps=64,
            policies_know="worth near each element, and its change",
        ),
        TaskSpec(
            id=BLIND_ID,
            scenario="mobile",
            agent="blind",
            features=features.MEASUREMENTS,
            observation="mestars_env.env.observations.measurements",
            blind=True,
            over_time=True,
            episode_steps=64,
            policies_know="worth where elements are and were",
        ),
        TaskSpec(
            id=FULL_CONTROL_ID,
            scenario="paper",
            agent="full-control",
            features=Features(scalars=(), overall=()),
            dynamics="mestars_env.env.full_control.episodes:FullControlEpisodes",
            problem_dynamics="mestars_env.env.full_control.under_problem:FullControlUnderProblem",
            tracked=False,
            on_paths=False,
            policies_know="raw CSI at the layout; no tracker",
        ),
        TaskSpec(
            id=COMPACT_ID,
            scenario="paper",
            agent="compact",
            features=features.COMPACT,
            observation="mestars_env.env.observations.compact",
            on_paths=False,
            pays_change=5.0,
            policies_know="gradient at the elements",
            known_without_gradient="the time left",
        ),
        TaskSpec(
            id=MULTISTREAM_ID,
            scenario="multistream",
            agent="multistream",
            features=features.FIELD_AND_PATHS,
            observation="mestars_env.env.observations.path_list",
            tracker_restarts=True,
            policies_know="worth near each element, and the path list",
        ),
    )
}


def task_spec_named(env: str) -> TaskSpec:
    """Return the task spec with this id, which may start with "mestars_env:" as in `gym.make`."""
    name = env.removeprefix("mestars_env:") if isinstance(env, str) else env
    if name not in TASK_SPECS:
        raise unknown_name("environment", env, TASK_SPECS)
    return TASK_SPECS[name]


kind_named = task_spec_named  # its name in the pickles of earlier releases


def static_task_spec_on_paths(given: object) -> TaskSpec:
    """Return the task spec for a static scenario with path lists, which the user has `given` in this form.

    Two environments run such scenarios. Only the name of its own example picks the multistream one.
    """
    multistream = TASK_SPECS[MULTISTREAM_ID]
    if given == multistream.scenario:
        return multistream
    return TASK_SPECS[MULTIPATH_ID]


def task_spec_for(scenario: Scenario, given: object = None) -> TaskSpec:
    """Return the task spec that follows from a scenario, and from the form in which the user has `given` it."""
    if scenario.channel_model == "paper":
        return TASK_SPECS[ENV_ID]
    if scenario.user_speed_mps:
        return TASK_SPECS[MOBILE_ID]
    return static_task_spec_on_paths(given)


def static_task_spec(instance: Instance) -> TaskSpec:
    """Return the task spec of the environment in which the instance stands still at time zero."""
    env_id = ENV_ID if instance.paths is None else MULTIPATH_ID
    return TASK_SPECS[env_id]
