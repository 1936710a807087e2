# shellcheck shell=sh
# Enters the ROS 2 that was installed from wheels, as a distribution's setup.sh would. Needs $_p365_root.

_p365_prepend() {
    _p365_old=
    eval "_p365_old=\${$1:-}"
    case ":$_p365_old:" in
    *":$2:"*) ;;
    *) export "$1=$2${_p365_old:+:$_p365_old}" ;;
    esac
}

_p365_ros=${_p365_root:?}/.venv/ros
for _p365_path in "$_p365_ros"/lib/python3.*/site-packages; do
    _p365_prepend PYTHONPATH "$_p365_path"
done
for _p365_path in "$_p365_ros"/lib/python3.*/site-packages/ros_*.libs "$_p365_ros/lib"; do
    _p365_prepend LD_LIBRARY_PATH "$_p365_path"
done
_p365_prepend AMENT_PREFIX_PATH "$_p365_ros"
_p365_prepend CMAKE_PREFIX_PATH "$_p365_ros"
_p365_prepend PATH "$_p365_ros/bin"
export ROS_DISTRO=jazzy ROS_VERSION=2 ROS_PYTHON_VERSION=3

unset -f _p365_prepend
unset _p365_ros _p365_path _p365_old
