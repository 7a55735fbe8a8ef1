"""What os-ken has seen, and what follows from it for Sidestep's topology.

Not having seen something is no news: a restart of os-ken, or a switch that loses its connection
to it, neither removes a link nor reports it down.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

from sidestep.v1.topology_pb2 import Link, Topology

from sidestep_os_ken.config import Config, Port

Ends = frozenset[Port]


@dataclass(frozen=True)
class PortState:
    up: bool
    speed_bps: int


@dataclass
class Discovery:
    switches: dict[int, dict[int, PortState]] = field(default_factory=dict)
    """The ports of each connected switch."""
    heard: dict[tuple[Port, Port], bool] = field(default_factory=dict)
    """Whether LLDP is getting through, for each direction of a link that it once did."""

    def link_found(self, source: Port, target: Port) -> None:
        self.heard[source, target] = True

    def link_lost(self, source: Port, target: Port) -> None:
        if source[0] in self.switches and target[0] in self.switches:
            self.heard[source, target] = False

    def switch_left(self, switch: int) -> None:
        self.switches.pop(switch, None)
        self.heard = {
            way: alive for way, alive in self.heard.items() if switch not in (way[0][0], way[1][0])
        }

    def is_up(self, ends: Ends) -> bool | None:
        """None: there is no telling."""
        first, second = ends
        ports = [self.switches[s].get(number) for s, number in ends if s in self.switches]
        heard = [self.heard[way] for way in ((first, second), (second, first)) if way in self.heard]
        if not all(port and port.up for port in ports) or not all(heard):
            return False
        return True if heard else None

    def links(self) -> list[Ends]:
        """Those that work. A cable between two ports of one switch is no link."""
        found = {frozenset(way) for way in self.heard if way[0][0] != way[1][0]}
        return sorted((ends for ends in found if self.is_up(ends)), key=sorted)

    def speed_bps(self, ends: Ends) -> int:
        ports = (self.switches.get(switch, {}).get(number) for switch, number in ends)
        return min(port.speed_bps if port else 0 for port in ports)


def ends_of(topology: Topology) -> Iterator[tuple[int, Ends]]:
    """The position and the ports of each link that is given by datapath ids and port numbers."""
    ids = {node.name: node.datapath_id for node in topology.nodes if node.HasField("datapath_id")}
    for position, link in enumerate(topology.links):
        ends = [(getattr(link, "from"), link.from_port), (link.to, link.to_port)]
        if all(switch in ids and port.isdecimal() for switch, port in ends):
            yield position, frozenset((ids[switch], int(port)) for switch, port in ends)


def put_switch(topology: Topology, switch: int, config: Config) -> str:
    """Add or update a switch, and return its name. One that Sidestep knows keeps its name."""
    settings = config.switches.get(switch, {})
    known = (n for n in topology.nodes if n.HasField("datapath_id") and n.datapath_id == switch)
    name = settings.get("name", f"{switch:016x}")
    node = next(known, None) or topology.nodes.add(name=name, datapath_id=switch)
    if "cpu" in settings:
        node.cpu = settings["cpu"]
    node.access_port = str(settings.get("access_port", node.access_port))
    return node.name


def put_link(topology: Topology, ends: Ends, speed_bps: int, config: Config) -> None:
    """Add or update a link, in place of any other on its ports."""
    link = None
    for position, other in reversed(list(ends_of(topology))):
        if other == ends:
            link = topology.links[position]
        elif other & ends:
            del topology.links[position]
    if link is None:
        (near, near_port), (far, far_port) = (
            (put_switch(topology, switch, config), str(port)) for switch, port in sorted(ends)
        )
        name = f"{near}:{near_port}-{far}:{far_port}"
        topology.links.append(Link(name=name, to=far, from_port=near_port, to_port=far_port))
        link = topology.links[-1]
        setattr(link, "from", near)
    settings = config.link(ends)
    link.capacity_bps = int(settings.pop("capacity_bps", speed_bps or link.capacity_bps))
    for key, value in settings.items():
        setattr(link, key, value)
