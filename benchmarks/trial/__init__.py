"""The sections of gpu_trial.py. Each yields rows for its report, and a row that is a check has `passed`."""
