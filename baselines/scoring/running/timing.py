from baselines.scoring.running.results import working_time as working_time  # FORWARD
