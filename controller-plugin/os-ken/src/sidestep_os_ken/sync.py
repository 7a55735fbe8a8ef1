"""Brings Sidestep's topology and link states in line with what os-ken has seen."""

import copy
import logging
from collections.abc import Callable
from functools import partial

import grpc
from sidestep.v1 import controller_pb2 as pb
from sidestep.v1.controller_pb2_grpc import ControllerStub
from sidestep.v1.topology_pb2 import Topology

from sidestep_os_ken.api import CALL_SECONDS
from sidestep_os_ken.config import Config
from sidestep_os_ken.discovery import Discovery, ends_of, put_link, put_switch

LOG = logging.getLogger(__name__)
REFUSALS = (grpc.StatusCode.INVALID_ARGUMENT, grpc.StatusCode.FAILED_PRECONDITION)

Edit = Callable[[Topology], object]


class Sync:
    def __init__(self, config: Config) -> None:
        self._config = config
        self._told: dict[str, bool] = {}
        self._complaints: set[str] = set()

    def forget(self) -> None:
        """Tell every link's state again, as Sidestep may have restarted without it."""
        self._told = {}

    def run(self, discovery: Discovery, stub: ControllerStub) -> None:
        known = stub.GetTopology(pb.GetTopologyRequest(), timeout=CALL_SECONDS)
        for position, ends in ends_of(known.topology):
            link, up = known.links[position].name, discovery.is_up(ends)
            if up is not None and self._told.get(link) != up:
                state = pb.LINK_STATE_UP if up else pb.LINK_STATE_DOWN
                report = pb.ReportLinkStateRequest(link=link, state=state)
                stub.ReportLinkState(report, timeout=CALL_SECONDS)
                self._told[link] = up

        config = self._config
        edits: list[Edit] = [
            partial(put_switch, switch=switch, config=config) for switch in discovery.switches
        ]
        edits += [
            partial(put_link, ends=ends, speed_bps=discovery.speed_bps(ends), config=config)
            for ends in discovery.links()
        ]
        # One change that Sidestep refuses, such as a link with no speed, must not hold up the rest.
        if not self._apply(known.topology, edits, stub):
            for edit in edits:
                self._apply(known.topology, [edit], stub)

    def _apply(self, topology: Topology, edits: list[Edit], stub: ControllerStub) -> bool:
        """Make the edits in Sidestep and in `topology`, all or none."""
        wanted = copy.deepcopy(topology)
        for edit in edits:
            edit(wanted)
        try:
            if wanted != topology:
                stub.SetTopology(pb.SetTopologyRequest(topology=wanted), timeout=CALL_SECONDS)
        except grpc.RpcError as error:
            if error.code() not in REFUSALS:
                raise
            if (complaint := str(error.details())) not in self._complaints:
                self._complaints.add(complaint)
                LOG.warning("Sidestep refuses a discovered change: %s", complaint)
            return False
        topology.CopyFrom(wanted)
        return True
