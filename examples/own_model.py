"""Two system models of one's own. Save this as mine.py, and run `rismec evaluate --model mine:Latency`."""

from dataclasses import dataclass

from rismec_env import Link, Model, Variable


@dataclass(frozen=True)
class Latency(Model):
    """Finish every device's bits as early as possible. The CPUs run until then, and all slots end by then."""

    objective_name = "latency"
    objective_unit = "s"
    minimise = True

    def variables(self, scenario):
        frame = scenario.frame_duration
        return super().variables(scenario) | {"execution_time": Variable(1, 0, frame, typical=frame)}

    def constraints(self, scenario, channels, decision, outcome):
        usual = super().constraints(scenario, channels, decision, outcome)
        busy, _ = usual["time"]
        return usual | {"time": (busy, decision.execution_time)}

    def objective(self, scenario, channels, decision, outcome):
        return decision.execution_time[..., 0]


@dataclass(frozen=True)
class Eavesdropper(Model):
    """Only the bits count that a listener cannot decode. It hears each device over a direct link."""

    listener_gain: float = 1e-6

    def links(self, scenario):
        return {"h_ue": Link(scenario.num_devices, power=self.listener_gain)}

    def offloaded_bits(self, scenario, channels, decision, gains):
        downlink, _ = gains
        sent = super().offloaded_bits(scenario, channels, decision, gains)
        overheard = super().offloaded_bits(scenario, channels, decision, (downlink, abs(channels.h_ue) ** 2))
        return (sent - overheard).clip(0, None)
