# The whole workspace on ROS 2 Jazzy, built and tested. From the root of the repository:
#   docker build -f docker/Dockerfile -t p365 --shm-size 4g .
FROM ros:jazzy AS workspace

# The ROS packages of every package.xml are in the base image, except cv_bridge. `make build` gets the rest from PyPI.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends python3-dev python3-venv ros-jazzy-cv-bridge \
    && rm -rf /var/lib/apt/lists/*

ENV ROS_AUTOMATIC_DISCOVERY_RANGE=LOCALHOST
WORKDIR /opt/p365
COPY . .
RUN /ros_entrypoint.sh make build

ENTRYPOINT ["/opt/p365/docker/entrypoint.sh"]
CMD ["bash"]

FROM workspace AS tested
RUN CI=true /ros_entrypoint.sh make test
