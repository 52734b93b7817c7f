"""Compile the usual kernels beside the linters, so that pytest's two workers do not each compile them."""

import gymnasium

from baselines import solve_allocation, solve_oracle, solve_priced
from rismec_env import Scenario, draw_channels

if __name__ == "__main__":
    for scenario in (Scenario(), Scenario(beacon_antennas=2, server_antennas=2)):
        channels = draw_channels(scenario, 0, 2)
        best = solve_oracle(scenario, channels)
        solve_allocation(scenario, channels, best.decision.phases, beam=best.decision.beam)
    solve_priced(Scenario(), draw_channels(Scenario(), 0, 2), amounts=2e4, prices=1e-9)
    for env_id in ("RisMec-v0", "RisMecAny-v0"):
        env = gymnasium.make(env_id)
        env.reset(seed=0)
        env.step(env.action_space.sample())
