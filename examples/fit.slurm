#!/bin/bash
# A fit on four machines of four GPUs each: sbatch examples/fit.slurm
# The table, the meshes and the run's folder must be on a file system that all of them see.
#SBATCH --job-name=torchlong
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=16
#SBATCH --time=04:00:00
#SBATCH --requeue

# Without GPUs, drop --gpus-per-node and give --nproc-per-node 4 in place of gpu.
export OMP_NUM_THREADS=4
first=$(scontrol show hostnames "$SLURM_JOB_NODELIST" | head -n 1)

# --resume starts afresh when there is no checkpoint, so a requeued job simply goes on.
srun --kill-on-bad-exit torchrun \
    --nnodes "$SLURM_JOB_NUM_NODES" --nproc-per-node gpu \
    --rdzv-backend c10d --rdzv-endpoint "$first:29500" --rdzv-id "$SLURM_JOB_ID" \
    -m torchlong fit visits.csv --model shape --align rigid --out run --resume
