#!/usr/bin/env bash
# Runs a command beside a one-node Slurm cluster of its own, which listens on loopback and is stopped afterwards.
# Needs root, and Debian's slurm-wlm and munge. All its settings and state are in a temporary folder.
set -euo pipefail
PATH="$PATH:/usr/sbin:/sbin"

for program in munged mungekey slurmctld slurmd sbatch sinfo; do
  command -v "$program" >/dev/null || { echo "$program is missing: apt-get install slurm-wlm munge" >&2; exit 2; }
done
[ "$(id -u)" = 0 ] || { echo "slurmd runs as root. Use a container or sudo." >&2; exit 2; }

# The daemons listen on the address that the host's name resolves to.
node=$(hostname -s)
address=$(getent ahostsv4 "$(hostname)" | awk 'NR == 1 { print $1 }')
[[ $address == 127.* ]] || { echo "$node is not on loopback. In Docker, pass --hostname localhost." >&2; exit 2; }

home=$(mktemp -d /tmp/smeagol-slurm.XXXXXX)
chmod 755 "$home"
export SLURM_CONF="$home/slurm.conf"
port=${SLURM_TEST_PORT:-16817}
daemons=()

stop() {
  trap - EXIT
  if [ -n "${is_up:-}" ]; then
    scancel --user=root || true
    for _ in $(seq 40); do [ -n "$(squeue --noheader)" ] || break; sleep 0.5; done
  fi
  for daemon in "${daemons[@]}"; do
    kill "$daemon" 2>/dev/null || true
    wait "$daemon" 2>/dev/null || true
  done
  rm -rf "$home"
}
trap stop EXIT
trap 'exit 130' INT
trap 'exit 143' TERM

start() {
  "$@" >"$home/$1.out" 2>&1 &
  daemons=($! "${daemons[@]}")
}

await() {
  for _ in $(seq 60); do "$@" && return; sleep 0.5; done
  echo "The cluster did not start:" >&2
  tail -n 20 "$home"/*.out >&2
  exit 1
}

is_idle() { [ "$(sinfo --noheader --format=%T 2>/dev/null)" = idle ]; }

mkdir "$home/state" "$home/spool"
cat >"$SLURM_CONF" <<END
ClusterName=smeagol
SlurmctldHost=$node($address)
SlurmctldPort=$port
SlurmdPort=$((port + 1))
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthType=auth/munge
# A requeued job waits until its credential has expired.
AuthInfo=socket=$home/munge.socket,cred_expire=10
SlurmUser=root
StateSaveLocation=$home/state
SlurmdSpoolDir=$home/spool
SlurmctldPidFile=$home/slurmctld.pid
SlurmdPidFile=$home/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
ReturnToService=2
# Small, so that the tests have to split arrays.
MaxArraySize=4
NodeName=$node NodeAddr=$address CPUs=2 RealMemory=4000
PartitionName=main Nodes=ALL Default=YES MaxTime=INFINITE State=UP
END

mungekey --create --keyfile="$home/munge.key"
start munged --foreground --key-file="$home/munge.key" --socket="$home/munge.socket" \
  --pid-file="$home/munged.pid" --seed-file="$home/munged.seed"
await test -S "$home/munge.socket"
start slurmctld -D
start slurmd -D
await is_idle
is_up=yes

"$@"
