#!/bin/bash
# A fit on several nodes, as ranks × threads. The input and the output must be on a shared file system.
#
#   sbatch slurm/many-nodes.sbatch INPUT -k 1000000 -o out
#
# Options before the script's name override the lines below.

# The size. What `spmd-kmeans plan` prints takes the place of all four lines.
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=8
#SBATCH --cpus-per-task=4
#SBATCH --mem-per-cpu=2G

#SBATCH --job-name=spmd-kmeans
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append

# The job inherits your PATH and modules. Otherwise load the site's MPI and your environment here:
# module load openmpi
# source "$HOME/venv/bin/activate"

# With USE_SCRATCH=1 in the environment, the rows stay on the node's own disk instead of in memory.
scratch=()
if [[ ${USE_SCRATCH:-0} != 0 ]]; then
    scratch=(--scratch "${SLURM_TMPDIR:-${TMPDIR:-/tmp}}")
fi

# How srun introduces the ranks to each other depends on the MPI library. SLURM_MPI_TYPE overrides this.
if [[ -z ${SLURM_MPI_TYPE:-} ]]; then
    case $(python -m mpi4py --mpi-lib-version 2>/dev/null) in
        *"Open MPI"*) export SLURM_MPI_TYPE=pmix ;;
        *CRAY*) ;; # the site's default
        *) export SLURM_MPI_TYPE=pmi2 ;;
    esac
fi

# Some Slurm versions do not pass --cpus-per-task on to srun.
srun --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" --kill-on-bad-exit=1 \
    spmd-kmeans fit "${scratch[@]}" "$@" --resume &
fit=$!

# Five minutes before the time limit, srun passes the warning on. The ranks save a checkpoint and end
# with status 75.
warned=
trap 'warned=1; kill -USR1 $fit' USR1
wait $fit
status=$?
if [[ $warned ]]; then
    deadline=$((SECONDS + 240))
    while kill -0 $fit 2>/dev/null; do
        ((SECONDS < deadline)) || kill $fit  # too slow for a new checkpoint: go on from the last one
        sleep 1
    done
    wait $fit
    status=$?
    if ((status == 75 || status > 128)) && ((${SLURM_RESTART_COUNT:-0} < 10)); then
        scontrol requeue "$SLURM_JOB_ID"
    fi
fi
exit $status
