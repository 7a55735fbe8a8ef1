"""The os-ken app. SIDESTEP_OS_KEN_CONFIG names its configuration file."""

import copy
import os
import threading
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import grpc
from os_ken.base import app_manager
from os_ken.controller.handler import set_ev_cls
from os_ken.lib import hub
from os_ken.topology import event
from sidestep.v1.controller_pb2 import GetTopologyRequest, WatchEventsRequest
from sidestep.v1.controller_pb2_grpc import ControllerStub

from sidestep_os_ken import config
from sidestep_os_ken.api import APP_NAME, CALL_SECONDS, CallReply, CallRequest, EventSidestep
from sidestep_os_ken.connection import Connection
from sidestep_os_ken.discovery import Discovery, PortState
from sidestep_os_ken.sync import Sync

RESYNC_SECONDS = 5.0
RETRY_SECONDS = 1.0


class Sidestep(app_manager.OSKenApp):
    _EVENTS = (EventSidestep,)

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if getattr(hub, "HUB_TYPE", "native") != "native":
            raise RuntimeError("grpcio deadlocks under eventlet: set OSKEN_HUB_TYPE=native")
        if not self.CONF.observe_links:
            raise RuntimeError("Sidestep needs link discovery: start os-ken with --observe-links")
        self.name = APP_NAME
        path = os.environ.get("SIDESTEP_OS_KEN_CONFIG")
        settings = config.load(Path(path)) if path else config.Config()
        self._connection, self._sync = Connection(settings), Sync(settings)
        self._discovery, self._lock = Discovery(), threading.Lock()
        self._datapaths: dict[int, Any] = {}
        self._changed, self._stopping = threading.Event(), threading.Event()
        self._last_sequence: int | None = None

    def start(self) -> None:
        super().start()
        for work in (self._sync_once, self._watch):
            threading.Thread(target=self._repeat, args=(work,), daemon=True).start()

    def close(self) -> None:
        self._stopping.set()
        self._connection.close()

    def _repeat(self, work: Callable[[ControllerStub], None]) -> None:
        while not self._stopping.is_set():
            try:
                self._connection.call(work)
            except (grpc.RpcError, ValueError) as error:
                if not self._stopping.wait(RETRY_SECONDS):
                    self.logger.warning("cannot reach Sidestep: %s", error)

    def _sync_once(self, stub: ControllerStub) -> None:
        self._changed.clear()
        with self._lock:
            seen = copy.deepcopy(self._discovery)
        self._sync.run(seen, stub)
        self._changed.wait(RESYNC_SECONDS)

    def _watch(self, stub: ControllerStub) -> None:
        latest = stub.GetTopology(GetTopologyRequest(), timeout=CALL_SECONDS).last_sequence
        if self._last_sequence is None:
            self._last_sequence = latest
        self.logger.info("connected to Sidestep")
        self._sync.forget()
        self._changed.set()
        for message in stub.WatchEvents(WatchEventsRequest(after_sequence=self._last_sequence)):
            self._last_sequence = message.sequence
            self.send_event_to_observers(EventSidestep(message))

    def _note(self, change: Callable[[], None]) -> None:
        with self._lock:
            change()
        self._changed.set()

    def _read_ports(self, switch: int) -> None:
        if (datapath := self._datapaths.get(switch)) is None:
            return
        ofproto = datapath.ofproto
        self._discovery.switches[switch] = {
            number: PortState(
                up=not (
                    port.state & ofproto.OFPPS_LINK_DOWN or port.config & ofproto.OFPPC_PORT_DOWN
                ),
                speed_bps=1000 * getattr(port, "curr_speed", 0),
            )
            for number, port in dict(datapath.ports).items()
        }

    @set_ev_cls([event.EventSwitchEnter, event.EventSwitchReconnected])
    def _switch_entered(self, ev: Any) -> None:
        self.logger.info("discovered the switch %016x", ev.switch.dp.id)
        self._datapaths[ev.switch.dp.id] = ev.switch.dp
        self._note(partial(self._read_ports, ev.switch.dp.id))

    @set_ev_cls(event.EventSwitchLeave)
    def _switch_left(self, ev: Any) -> None:
        self._datapaths.pop(ev.switch.dp.id, None)
        self._note(partial(self._discovery.switch_left, ev.switch.dp.id))

    @set_ev_cls([event.EventPortAdd, event.EventPortModify, event.EventPortDelete])
    def _port_changed(self, ev: Any) -> None:
        self._note(partial(self._read_ports, ev.port.dpid))

    @set_ev_cls([event.EventLinkAdd, event.EventLinkDelete])
    def _link_changed(self, ev: Any) -> None:
        found = isinstance(ev, event.EventLinkAdd)
        change = self._discovery.link_found if found else self._discovery.link_lost
        self._note(
            partial(change, *((end.dpid, end.port_no) for end in (ev.link.src, ev.link.dst)))
        )

    @set_ev_cls(CallRequest)
    def _call(self, request: CallRequest) -> None:
        """Answer from another thread, so that a slow call holds up no port event."""

        def answer() -> None:
            try:
                reply = CallReply(result=self._connection.call(request.call))
            except (grpc.RpcError, ValueError) as error:
                reply = CallReply(error=error)
            self.reply_to_request(request, reply)

        threading.Thread(target=answer, daemon=True).start()


app_manager.require_app("os_ken.topology.switches")
