# shellcheck shell=sh disable=SC1091,SC3028
# Enters the workspace that `make build` made: . ./env.sh

_p365_file=${BASH_SOURCE:-./env.sh}
[ -z "${ZSH_VERSION:-}" ] || eval '_p365_file=${(%):-%x}'
_p365_root=$(CDPATH='' cd -- "$(dirname -- "$_p365_file")" >/dev/null && pwd -P)
if [ ! -f "$_p365_root/install/local_setup.sh" ]; then
    echo "error: $_p365_root has no built workspace. Run: make build" >&2
    unset _p365_file _p365_root
    return 1
fi

_p365_range=${ROS_AUTOMATIC_DISCOVERY_RANGE:-LOCALHOST}

# ROS's own scripts read variables that are unset.
_p365_options=$-
set +u
if [ "$(cat "$_p365_root/build/underlay")" = wheels ]; then
    . "$_p365_root/scripts/ros/wheels-env.sh"
    . "$_p365_root/install/local_setup.sh"
else
    . "$_p365_root/install/setup.sh"
fi
case $_p365_options in *u*) set -u ;; esac

case $PATH in "$_p365_root/.venv/bin:"*) ;; *) export PATH="$_p365_root/.venv/bin:$PATH" ;; esac

# The range alone limits only discovery: Fast DDS would still listen on every interface.
case ${FASTRTPS_DEFAULT_PROFILES_FILE:-} in
"" | "$_p365_root/config/fastdds.xml" | "$_p365_root/build/fastdds-loopback.xml")
    case $_p365_range${ROS_STATIC_PEERS:-} in
    LOCALHOST | OFF) export FASTRTPS_DEFAULT_PROFILES_FILE="$_p365_root/build/fastdds-loopback.xml" ;;
    *) export FASTRTPS_DEFAULT_PROFILES_FILE="$_p365_root/config/fastdds.xml" ;;
    esac
    ;;
esac

# Humble has only the older switch. Later distributions set SUBNET themselves when they are sourced,
# so whether the user chose a range is decided above, before that.
if [ "${ROS_DISTRO:-}" = humble ] && [ "$_p365_range" = LOCALHOST ]; then
    export ROS_LOCALHOST_ONLY=1
fi
export ROS_AUTOMATIC_DISCOVERY_RANGE="$_p365_range"
unset _p365_file _p365_root _p365_options _p365_range
