from baselines.envs.schedule import CHANGING_PARTS as CHANGING_PARTS  # FORWARD
from baselines.envs.schedule import CONSTANT_PARTS as CONSTANT_PARTS  # FORWARD
