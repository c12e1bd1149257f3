"""Prints pip constraints that hold each dependency to the lowest version that setup.cfg allows."""

import re
from configparser import ConfigParser

config = ConfigParser()
config.read("setup.cfg")
for name, version in re.findall(r"(?m)^([\w.-]+)(?:\[\w+\])?>=([\d.]+)", config["options"]["install_requires"]):
    print(f"{name}=={version}")
