"""Running a runinput at many points: here, as numbered tasks, or on Slurm."""
