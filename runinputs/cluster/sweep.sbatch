#!/bin/bash
# Runs a sweep as a job array, without submitit. Give the array a task for each line of `smeagol sweep --list`:
#
#     sbatch --array=0-47 cluster/sweep.sbatch sweep.toml -o results/sweep
#
#SBATCH --job-name=smeagol
#SBATCH --time=1:00:00
#SBATCH --cpus-per-task=1
#SBATCH --signal=B:USR1@90
#SBATCH --requeue
#SBATCH --open-mode=append

smeagol sweep "$@" --task "${SLURM_ARRAY_TASK_ID:?Submit this with --array}" &
task=$!

# Near the time limit: let smeagol save a checkpoint, then queue again to continue from it.
# The array's last task has the id of the whole array, so a task is named by its number.
trap 'kill -USR1 $task; wait $task || scontrol requeue ${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID; exit' USR1
wait $task
