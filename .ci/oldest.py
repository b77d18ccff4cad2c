"""Print pip constraints that hold each dependency at the oldest release that the project allows."""

import re
from pathlib import Path

project = Path("pyproject.toml").read_text(encoding="utf-8").partition("[project]")[2]
for name, version in re.findall(r'"([\w-]+)(?:\[[\w,]+\])?>=([\d.]+)"', project):
    print(f"{name}=={version}")
print("python-dateutil<3")  # the oldest pandas cannot use the time zones of later ones
