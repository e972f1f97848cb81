#!/bin/sh
# Installs the packages named, none of which is installed yet.
#
# Debian starts and enables a server when it is installed, and a DNS server would take port 53 of
# this machine. Tests and benchmarks need only the binaries.
set -eu

policy=/usr/sbin/policy-rc.d
preset=/run/systemd/system-preset/00-xdpdns-setup.preset
own_policy=

restore() {
    rm -f "$preset"
    if [ -n "$own_policy" ]; then rm -f "$policy"; fi
}
trap restore EXIT
trap 'exit 1' HUP INT TERM

# A policy that is already there is the administrator's, and stays in force.
if [ ! -e "$policy" ] && [ ! -L "$policy" ]; then
    own_policy=yes
    printf '#!/bin/sh\n# Made by xdpdns set-up for one apt run; safe to delete.\nexit 101\n' >"$policy"
    chmod 755 "$policy"
fi
mkdir -p "${preset%/*}"
echo 'disable *' >"$preset"

apt-get install --yes --quiet --no-remove --no-install-recommends \
    -o DPkg::Lock::Timeout=300 "$@" </dev/null

# Presets do not reach System V init.
for script in $(dpkg-query --listfiles "$@" | sed -n 's|^/etc/init\.d/||p'); do
    update-rc.d "$script" disable
done
