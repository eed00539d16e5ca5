# What the scripts that build a cluster, slurm and hosts, have in common.
set -euo pipefail
PATH=$PATH:/usr/sbin

refuse() { echo "$1" >&2; exit 1; }

# require_root_and "Debian's packages" TOOL...
require_root_and() {
    local packages=$1 tool
    for tool in "${@:2}"; do
        command -v "$tool" > /dev/null || refuse "$tool is missing. Install $packages."
    done
    [ "$(id -u)" = 0 ] || refuse "$0 must run as root."
}

# enclose "further options of unshare" "$@": all that the script makes from here on ends with it.
#
# A trap cannot clean up after `kill -9`, nor find a daemon's stray children, but the kernel can.
# So the script starts again, as process 1 of its own processes and mounts. When process 1 ends,
# the kernel ends the others, and with them go their mounts, hosts and links.
enclose() {
    if [ $$ != 1 ] || [ -z "${SPECTRALX_ENCLOSED-}" ]; then
        # --pdeathsig and --kill-child pass our own end on to process 1.
        SPECTRALX_ENCLOSED=yes setpriv --pdeathsig KILL \
            unshare --pid --kill-child --mount-proc $1 bash "$0" "${@:2}" &
        wait $!  # unlike a command in the foreground, this gives way to Ctrl-C at once
        exit
    fi
    # In a /run of our own, in memory, temporary files leave nothing on disk. The names of hosts,
    # which `ip` keeps there, can clash with no others.
    mount -t tmpfs -o mode=755 tmpfs /run
    export TMPDIR=/run/tmp
    mkdir "$TMPDIR"
}
