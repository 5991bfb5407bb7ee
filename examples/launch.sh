#!/usr/bin/env bash
# Runs examples/distributed.py in several processes on this machine: launch.sh [PROCESSES] [PORT]
set -euo pipefail
# Each process would claim all of this machine's accelerators, so they share its CPU instead.
export JAX_PLATFORMS=cpu
processes=${1:-2}
trap 'kill $(jobs -p) 2>/dev/null || true' EXIT
for ((rank = 0; rank < processes; rank++)); do
    "${PYTHON:-python}" -m examples.distributed \
        --coordinator "127.0.0.1:${2:-29500}" --processes "$processes" --rank "$rank" &
done
for job in $(jobs -p); do wait "$job"; done
