"""Prints pip constraints that hold each dependency to the lowest version that setup.cfg allows."""

import re
from configparser import ConfigParser

config = ConfigParser()
config.read("setup.cfg")
declared = config["options"]["install_requires"] + config["options.extras_require"]["viz"]
for name, version in re.findall(r"(?m)^([\w.-]+)(?:\[\w+\])?>=([\d.]+)", declared):
    print(f"{name}=={version}")
