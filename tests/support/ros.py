"""Running real nodes in tests: a ROS domain for each test, its processes, and a probe node in it.

DDS promises no order between topics, and tells each side of a match separately. So a test waits for every
message that it looks at, and calls `wait_for_node` before it makes a node send what is not latched.
"""

import fcntl
import importlib.util
import itertools
import os
import random
import re
import signal
import sys
import tempfile
import threading
import time
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

import pytest

from p365_core.ros.specs import NodeSpec, Process
from support import CHECKOUT

TIMEOUT_S = 120.0  # only a failing test ever waits this long


@cache
def why_no_ros():
    """Empty where the workspace is built and entered."""
    failure = CHECKOUT / "build" / "failure"
    if failure.is_file():
        return failure.read_text().strip()
    if not all(map(importlib.util.find_spec, ["rclpy", "p365_msgs"])):
        return "the ROS 2 workspace is not entered: run `make test`, or `make build` and `. ./env.sh`"
    return ""


def require(*modules):
    """Skip unless these packages of a full ROS 2, which the wheels lack, are installed."""
    for module in modules:
        if importlib.util.find_spec(module) is None:
            pytest.skip(f"{module} is not installed: the ROS 2 wheels lack it")


def wait_until(condition, what="the condition", timeout=TIMEOUT_S):
    """Returns the first true value of `condition()`."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.02)
    return value


@contextmanager
def free_domain():
    """A domain id that no other test on this machine has. Those above 101 would use ephemeral ports."""
    for domain in random.sample(range(1, 102), 101):
        with Path(tempfile.gettempdir(), f"p365-ros-domain-{os.getuid()}-{domain}").open("w") as lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                continue
            yield domain
            return
    pytest.fail("every ROS domain is in use")


class Graph:
    """One test's ROS domain. `node` is the probe, which spins in a thread of its own."""

    def __init__(self, domain, folder):
        import rclpy
        from rclpy.executors import SingleThreadedExecutor

        self.environment = {"ROS_DOMAIN_ID": str(domain), "ROS_LOG_DIR": str(folder)}
        os.environ["FASTRTPS_DEFAULT_PROFILES_FILE"] = str(_lighter_profile(folder))
        self.context = rclpy.Context()
        self.context.init(args=[], domain_id=domain, initialize_logging=False)
        self._folder, self._numbers = folder, itertools.count()
        self._processes, self._excused, self._nodes, self._errors = [], set(), [], []
        self._clients = {}
        self._executor = SingleThreadedExecutor(context=self.context)
        self._closing = threading.Event()
        self.node = self.add_node("probe")
        self._thread = threading.Thread(target=self._spin, daemon=True)
        self._thread.start()

    def add_node(self, name, **parameters):
        """Another bare node in this process, which spins with the probe."""
        from rclpy.node import Node
        from rclpy.parameter import Parameter

        overrides = [Parameter(key, value=value) for key, value in parameters.items()]
        node = Node(
            name,
            context=self.context,
            parameter_overrides=overrides,
            enable_rosout=False,
            start_parameter_services=False,
        )
        self._nodes.append(node)
        self._executor.add_node(node)
        return node

    def start(self, spec: NodeSpec):
        return self.run(*spec.command)

    def start_all(self, specs):
        return {spec.name: self.start(spec) for spec in specs}

    def run(self, *command):
        """Any program, in this domain."""
        log = self._folder / f"{next(self._numbers)}-{Path(command[0]).name}.log"
        self._processes.append(Process([str(word) for word in command], log, self.environment))
        return self._processes[-1]

    def python(self, code, *arguments):
        return self.run(sys.executable, "-c", code, *arguments)

    def ros2(self, *arguments):
        """The real `ros2` command. Skips where there is none."""
        require("ros2cli", f"ros2{arguments[0]}")
        return self.run("ros2", *arguments)

    def stop(self, process, how=signal.SIGINT):
        """Signals it, and returns its exit code."""
        self._excused.add(process)
        if how == signal.SIGKILL and process.code is None:
            _kill(process.pid)
        return process.stop(how, TIMEOUT_S)

    def wait_for_exit(self, process):
        """Returns the exit code of a process that ends by itself."""
        self._excused.add(process)
        self.wait_until(lambda: process.code is not None, "a process to end")
        return process.code

    def wait_until(self, condition, what="the condition", timeout=TIMEOUT_S):
        """Fails at once if a process fails meanwhile, or a callback of the probe raises."""

        def checked():
            if self._errors:
                raise self._errors.pop()
            if value := condition():
                return value
            for process in set(self._processes) - self._excused:
                assert not process.code, f"{process.log.stem} ended with {process.code}:\n{process.output}"
            return None

        return wait_until(checked, what, timeout)

    def wait_for_node(self, name):
        """Returns once the node spins, and knows every subscription that the probe has made so far.

        A process announces its subscriptions in order, and an answer reaches a new client only when the node
        knows that client's own. An earlier answer is lost, so the request is repeated.
        """
        from rcl_interfaces.srv import ListParameters

        client = self.node.create_client(ListParameters, f"/{name}/list_parameters")
        self.wait_until(client.service_is_ready, f"the node {name}")
        requests, next_request = [], 0.0

        def answered():
            nonlocal next_request
            if time.monotonic() > next_request:
                requests.append(client.call_async(ListParameters.Request()))
                next_request = time.monotonic() + 2
            return any(request.done() for request in requests)

        self.wait_until(answered, f"an answer of the node {name}")

    def wait_for_count(self, messages, count, what="messages"):
        """Waits until a list from `collect` has this many, and fails if it has more."""
        self.wait_until(lambda: len(messages) >= count, f"{count} {what}")
        assert len(messages) == count

    def wait_for_transform(self, listener, parent, child):
        """Returns `parent_from_child`, once a tf `Listener` has it."""
        self.wait_until(lambda: listener.lookup(parent, child) is not None, f"tf from {parent} to {child}")
        return listener.lookup(parent, child)

    def publisher(self, topic, kind, depth=1000, reliable=True, latched=False, wait=True):
        """With `wait`, it returns once a subscriber is matched."""
        from p365_core.ros.subscriptions import qos

        publisher = self.node.create_publisher(kind, topic, qos(depth, reliable, latched))
        if wait:
            self.wait_until(publisher.get_subscription_count, f"a subscriber of {topic}")
        return publisher

    def collect(self, topic, *kinds, depth=1000):
        """A list that grows by each message of the topic. Given one kind, it subscribes at once."""
        from p365_core.ros.subscriptions import Subscription

        messages = []
        Subscription(self.node, topic, messages.append, kinds, depth)
        return messages

    def call(self, service, kind=None, request=None):
        """The service's response. It is a std_srvs/Trigger unless `kind` is given."""
        from std_srvs.srv import Trigger

        kind = kind or Trigger
        if service not in self._clients:
            self._clients[service] = self.node.create_client(kind, service)
            self.wait_until(self._clients[service].service_is_ready, f"the service {service}")
            self.wait_for_node(service[1:].rpartition("/")[0])  # or the answer could be lost
        future = self._clients[service].call_async(request or kind.Request())
        self.wait_until(future.done, f"the answer of {service}")
        return future.result()

    def close(self):
        """Kills what still runs. The output is printed, for pytest to show if the test failed."""
        for process in self._processes:
            for child in _descendants(process.pid) if process.code is None else []:
                _kill(child)
            process.wait()
            print(f"--- {process.log.stem} (exit code {process.code})\n{process.output}")
        self._closing.set()
        self._executor.wake()
        self._thread.join()
        self._executor.shutdown()
        for node in self._nodes:
            node.destroy_node()
        self.context.shutdown()
        assert not self._errors
        assert not [process.log.stem for process in self._processes if "Traceback" in process.output]

    def _spin(self):
        from rclpy.exceptions import InvalidHandle

        while not self._closing.is_set():
            try:
                self._executor.spin_once(0.1)
            except InvalidHandle:  # the test destroyed something that was being waited on
                pass
            except Exception as error:
                self._errors.append(error)


@contextmanager
def graph(folder):
    with ExitStack() as stack:
        opened = Graph(stack.enter_context(free_domain()), folder)
        stack.callback(opened.close)
        yield opened


def _lighter_profile(folder):
    """Ours, with a quarter of the shared memory: every process starts by clearing all of it."""
    text = (CHECKOUT / "build" / "fastdds-loopback.xml").read_text()
    path = folder / "fastdds.xml"
    path.write_text(re.sub(r"(?<=<segment_size>)\d+", lambda size: str(int(size[0]) // 4), text))
    return path


def _descendants(pid):
    """The process itself comes first."""
    found = [pid]
    for children in Path(f"/proc/{pid}/task").glob("*/children"):
        with suppress(OSError):
            found += [each for child in children.read_text().split() for each in _descendants(int(child))]
    return found


def _kill(pid):
    """Fast DDS leaves a killed process's shared memory behind, and ours is large."""
    leftovers = []
    with suppress(OSError):
        for link in Path(f"/proc/{pid}/fd").iterdir():
            with suppress(OSError):
                # Only the owner of a segment holds its lock file.
                if match := re.fullmatch(r"(/dev/shm/fast(rtps|dds)_[0-9a-f]+)_el", str(link.readlink())):
                    leftovers += match[0], match[1]
        os.kill(pid, signal.SIGKILL)
    for path in leftovers:
        Path(path).unlink(missing_ok=True)
