"""Run every case study of the OptDist-VC paper: python studies/paper/run_all.py [--short]."""

import day
import message_delay
import meter_noise
import model_error
import static_load
import three_phase
import wind_up
from job import from_command_line

STUDIES = static_load, day, meter_noise, message_delay, model_error, three_phase, wind_up

if __name__ == "__main__":
    from_command_line(*(module.study for module in STUDIES))
