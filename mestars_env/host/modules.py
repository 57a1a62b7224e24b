"""Which of the imported modules are the user's own."""

import site
import sys
import sysconfig

OURS = ("mestars_env", "baselines", "agents", "mestars_bench")


def imported_files(package: str | None) -> dict[str, str]:
    """The Python file of each imported module that is in `package`, or else neither installed nor ours."""
    libraries = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())
    files = {}
    for name, module in list(sys.modules.items()):
        top = name.partition(".")[0]
        file = getattr(getattr(module, "__dict__", {}).get("__spec__"), "origin", None) or ""
        if file.endswith(".py") and (top == package or not (top in OURS or file.startswith(libraries))):
            files[name] = file
    return files
