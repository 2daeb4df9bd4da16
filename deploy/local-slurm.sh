#!/bin/bash
# A private two-node SLURM on this machine's loopback, to try cluster files on.
# It needs root, and Debian's slurmctld, slurmd, slurm-client and munge.
#
#     eval "$(deploy/local-slurm.sh start FOLDER)"    # sets SLURM_CONF
#     deploy/local-slurm.sh stop FOLDER
#
# It listens on three ports from $PORT, by default 16817. For nodes on another host, give its
# name as $NODE, and as $ON_NODE the words that run a command there.

set -euo pipefail
usage="usage: $0 start|stop FOLDER"
action=${1:?$usage}
folder=$(realpath -m -- "${2:?$usage}")
port=${PORT:-16817}
export SLURM_CONF=$folder/slurm.conf PATH=$PATH:/usr/sbin

fail() {
    echo "$0: $*" >&2
    exit 1
}

write_config() {
    local host controller node
    host=$(hostname -s)
    controller="$host(127.0.0.1)" node="NodeHostname=$host NodeAddr=127.0.0.1"
    [[ -z ${NODE:-} ]] || controller=$host node="NodeHostname=$NODE"
    node+=" CPUs=16 RealMemory=32000"
    printf '%s\n' >"$SLURM_CONF" \
        "ClusterName=cidflow" "SlurmUser=root" "AuthInfo=socket=$folder/munge.sock" \
        "SlurmctldHost=$controller" "SlurmctldPort=$port" \
        "CommunicationParameters=NoCtldInAddrAny,NoInAddrAny" \
        "StateSaveLocation=$folder/state" "SlurmdSpoolDir=$folder/spool-%n" \
        "SlurmctldPidFile=$folder/slurmctld.pid" "SlurmdPidFile=$folder/%n.pid" \
        "SlurmctldLogFile=$folder/slurmctld.log" "SlurmdLogFile=$folder/%n.log" \
        "ProctrackType=proctrack/linuxproc" "TaskPlugin=task/none" "MpiDefault=none" \
        "SelectType=select/cons_tres" "SelectTypeParameters=CR_Core_Memory" "DefMemPerCPU=1000" \
        "SchedulerParameters=batch_sched_delay=0" "SlurmdParameters=config_overrides" \
        "ReturnToService=2" "KillWait=5" "JobAcctGatherType=jobacct_gather/linux" \
        "JobAcctGatherParams=OverMemoryKill,NoShared" "JobAcctGatherFrequency=task=1" \
        "NodeName=n1 $node Port=$((port + 1))" "NodeName=n2 $node Port=$((port + 2))" \
        "PartitionName=main Nodes=ALL Default=YES State=UP" \
        "PartitionName=hidden Nodes=ALL Hidden=YES State=UP"
}

start() {
    [[ $EUID == 0 ]] || fail "SLURM's daemons need root"
    [[ $folder =~ ^[A-Za-z0-9_./-]+$ ]] || fail "slurm.conf cannot quote the path $folder"
    [[ -z $(compgen -G "$folder/*.pid") ]] || fail "already started in $folder; stop it first"
    mkdir -p "$folder"/{state,spool-n1,spool-n2}
    write_config
    mungekey --force --keyfile="$folder/munge.key"
    munged --force --socket="$folder/munge.sock" --key-file="$folder/munge.key" \
        --pid-file="$folder/munged.pid" --log-file="$folder/munged.log" \
        --seed-file="$folder/munged.seed" 2>/dev/null
    slurmctld -c
    ${ON_NODE:-} slurmd -N n1
    ${ON_NODE:-} slurmd -N n2
    for _ in {1..100}; do
        if [[ $(sinfo --noheader --states=idle -o%D 2>/dev/null) == 2 ]]; then
            echo "export SLURM_CONF=$SLURM_CONF"
            return
        fi
        sleep 0.2
    done
    stop
    fail "the nodes did not come up; see the logs in $folder"
}

stop() {
    local name pid
    if [[ -f $folder/slurmctld.pid ]]; then
        squeue --all --noheader -o%i | xargs --no-run-if-empty scancel || true
        for _ in {1..50}; do
            [[ -n $(squeue --noheader) ]] || break
            sleep 0.2
        done
    fi
    for name in n1 n2 slurmctld munged; do
        [[ -f $folder/$name.pid ]] || continue
        pid=$(<"$folder/$name.pid")
        # A file left from before a reboot may name somebody else's process.
        if grep -qzFx "SLURM_CONF=$SLURM_CONF" "/proc/$pid/environ" 2>/dev/null; then
            kill "$pid"
            for _ in {1..50}; do
                [[ -e /proc/$pid/exe ]] || break
                sleep 0.1
            done
        fi
        rm -f "$folder/$name.pid"
    done
}

case $action in
    start) start ;;
    stop) stop ;;
    *) fail "$usage" ;;
esac
