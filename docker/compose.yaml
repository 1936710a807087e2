# From the root of the repository, with recordings and results in ./out or $P365_DATA:
#   docker compose -f docker/compose.yaml run --rm p365 ros2 launch p365_capture rig.launch.py source:=sim
#   docker compose -f docker/compose.yaml run --rm test
#   ZED_IMAGE=... docker compose -f docker/compose.yaml run --rm rig
name: p365

x-node: &node
  # Images pass through shared memory, which nodes on the host or in another container must see too.
  network_mode: host
  ipc: host
  working_dir: /data
  init: true
  # Nodes write their results when they are interrupted, and that may take a while.
  stop_signal: SIGINT
  stop_grace_period: 1h
  environment:
    ROS_AUTOMATIC_DISCOVERY_RANGE: ${ROS_AUTOMATIC_DISCOVERY_RANGE:-LOCALHOST}
    ROS_DOMAIN_ID: ${ROS_DOMAIN_ID:-0}

services:
  p365:
    <<: *node
    build: &workspace
      context: ..
      dockerfile: docker/Dockerfile
      target: workspace
    volumes:
      - ${P365_DATA:-../out}:/data

  test:
    profiles: [test]
    build: *workspace
    command: make test
    environment:
      CI: "true"
    init: true
    shm_size: 4gb

  rig:
    <<: *node
    profiles: [jetson]
    build:
      context: ..
      dockerfile: docker/Dockerfile.jetson
      args:
        ZED_IMAGE: ${ZED_IMAGE:-}
    # The ZED alone: the image has no Insta360 driver, and that camera records to its own card.
    command: ros2 launch p365_capture rig.launch.py source:=none
    runtime: nvidia
    privileged: true
    # What the wrapper needs for a GMSL2 camera.
    volumes:
      - ${P365_DATA:-../out}:/data
      - /dev:/dev
      - /tmp:/tmp
      - /usr/local/zed/settings:/usr/local/zed/settings
      - /usr/local/zed/resources:/usr/local/zed/resources
      - /var/nvidia/nvcam/settings:/var/nvidia/nvcam/settings
      - /etc/systemd/system/zed_x_daemon.service:/etc/systemd/system/zed_x_daemon.service
