"""Write the controls' defaults: their settings as tuned on validation channels of each environment's own scenario.

Usage: python scripts/tune_controls.py > defaults.toml, then move that file to baselines/controls/
"""

from baselines import methods
from mestars_bench.selection import Request
from mestars_env.tasks.specs import TASK_SPECS

print("# From scripts/tune_controls.py. Benchmarks tune again from here, on the scenario in use.")
for task_spec in TASK_SPECS.values():
    if task_spec.on_paths:  # on the paper's model, the defaults are those of the classes
        print(f"\n[{task_spec.id}]")
        selection = Request(task_spec.id).select()
        for method in (methods.ALL_METHODS[name] for name in methods.controls_for(task_spec)):
            if method.ladders(selection.rules) and method.name != "log-det":  # its defaults are the untrained agent's
                settings = method.tune(selection.validation, {}, selection.rules)
                listed = ", ".join(f"{name} = {value:g}" for name, value in settings.items())
                print(f"{method.name} = {{ {listed} }}", flush=True)
