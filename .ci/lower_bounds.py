"""Print constraints that hold each dependency at the lowest version that pyproject.toml allows."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]
for requirement in project["dependencies"] + project["optional-dependencies"]["formats"]:
    name, version = re.match(r"([\w-]+).*>=([\d.]+)", requirement).groups()
    print(f"{name}=={version}")
