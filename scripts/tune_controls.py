"""Write the controls' defaults: their settings as tuned on validation channels of each environment's own scenario.

Usage: python scripts/tune_controls.py > defaults.toml, then move that file to baselines/controls/
"""

from baselines import methods
from mestars_bench.selection import Request
from mestars_env.tasks.specs import TASK_SPECS

print("# From scripts/tune_controls.py. Benchmarks tune again from here, on the scenario in use.")
for task_spec in TASK_SPECS.values():
    if not task_spec.on_paths:  # on the paper's model, the defaults are those of the classes
        continue
    print(f"\n[{task_spec.id}]")
    selection = Request(task_spec.id).select()
    for control_name in methods.controls_for(task_spec):
        control = methods.ALL_METHODS[control_name]
        if not control.ladders(selection.rules):  # it has nothing to tune
            continue
        if control.name == "log-det":  # its defaults are the untrained agent's
            continue
        settings = control.tune(selection.validation, {}, selection.rules)
        inline_table = ", ".join(f"{name} = {value:g}" for name, value in settings.items())
        print(f"{control.name} = {{ {inline_table} }}", flush=True)
