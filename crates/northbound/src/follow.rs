//! Edits a topology to follow the switches and cables that discovery has found. Something that is
//! not found may only be down. So a switch is never removed, and a link is removed only when its
//! port is found to lead elsewhere.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

use sidestep_embedding::internal::{
    Bandwidth, LinkId, LinkSpec, NodeId, NodeSpec, Substrate, Topology,
};
use sidestep_formats::found::{Cable, End, Found};

/// The time before an edit that was refused is proposed again.
const RETRY: Duration = Duration::from_secs(30);

/// Matches the switches and ports that were found with those of the topology.
pub struct Matching {
    /// The topology's node for each switch that was found, if it has one.
    nodes: Vec<Option<NodeId>>,
    links: HashMap<End, LinkId>,
}

impl Matching {
    /// A switch is matched by its datapath id or, if either side has none, by its name.
    pub fn new(found: &Found, known: &Substrate) -> Self {
        let by_id: HashMap<_, _> =
            known.nodes().filter_map(|node| Some((known[node].datapath_id?, node))).collect();
        let node = |spec: &NodeSpec| {
            let may_be = |&node: &NodeId| known[node].datapath_id.and(spec.datapath_id).is_none();
            let namesake = known.node_named(&spec.name).filter(may_be);
            spec.datapath_id.and_then(|id| by_id.get(&id).copied()).or(namesake)
        };
        let nodes: Vec<_> = found.switches.iter().map(|switch| node(&switch.node)).collect();
        let mut links = HashMap::new();
        for (switch, &node) in nodes.iter().enumerate() {
            let Some(node) = node else { continue };
            for link in known.links_at(node) {
                let port = found.switches[switch].port_named(known.port(link, node));
                links.extend(port.map(|port| (End { switch, port }, link)));
            }
        }
        Self { nodes, links }
    }

    /// Returns the position of each switch that was found and is in the topology, with its node.
    pub fn switches(&self) -> impl Iterator<Item = (usize, NodeId)> {
        self.nodes.iter().enumerate().filter_map(|(switch, &node)| Some((switch, node?)))
    }

    /// Returns each port that was found and has a link.
    pub fn ends(&self) -> impl Iterator<Item = (End, LinkId)> {
        self.links.iter().map(|(&end, &link)| (end, link))
    }

    pub fn link(&self, cable: &Cable) -> Option<LinkId> {
        let [near, far] = cable.ends.map(|end| self.links.get(&end).copied());
        near.filter(|_| near == far)
    }
}

enum Edit {
    AddSwitch(NodeSpec),
    AddLink { link: LinkSpec, displaced: Vec<LinkId> },
    SetCapacity(LinkId, Bandwidth),
}

/// Proposes all the edits at once and, if that is refused, one at a time.
#[derive(Default)]
pub struct Follower {
    /// The capacity of a new link whose ports give no speed.
    default_capacity: Option<Bandwidth>,
    /// Whether a known link's capacity is changed to the speed of its ports.
    follows_speeds: bool,
    /// A description of each edit of the last proposal.
    proposed: Vec<String>,
    one_at_a_time: bool,
    refused: HashMap<String, Instant>,
    warned: HashSet<String>,
    warnings: Vec<String>,
}

impl Follower {
    pub fn new(default_capacity: Option<Bandwidth>, follows_speeds: bool) -> Self {
        Self { default_capacity, follows_speeds, ..Self::default() }
    }

    /// Returns the next topology to set, or `None` if there is no edit to propose.
    pub fn propose(&mut self, found: &Found, known: &Substrate, now: Instant) -> Option<Topology> {
        self.refused.retain(|_, at| now < *at + RETRY);
        let mut warnings = found.warnings.clone();
        let mut edits = self.edits(found, known, &mut warnings);
        self.warnings.extend(warnings.iter().filter(|it| !self.warned.contains(*it)).cloned());
        self.warned = warnings.into_iter().collect();
        edits.retain(|(description, _)| !self.refused.contains_key(description));
        self.one_at_a_time &= !edits.is_empty();
        edits.truncate(if self.one_at_a_time { 1 } else { usize::MAX });
        let (description, edits): (_, Vec<_>) = edits.into_iter().unzip();
        self.proposed = description;
        (!edits.is_empty()).then(|| edited(known, edits))
    }

    /// Describes the edits of the last proposal.
    pub fn proposed(&self) -> &[String] {
        &self.proposed
    }

    pub fn note_refusal(&mut self, reason: &str, now: Instant) {
        self.one_at_a_time = true;
        if let [description] = &self.proposed[..] {
            self.warnings.push(format!("cannot {description}: {reason}"));
            self.refused.insert(description.clone(), now);
        }
    }

    /// Returns the warnings that are new since the last call.
    pub fn take_warnings(&mut self) -> Vec<String> {
        std::mem::take(&mut self.warnings)
    }

    fn edits(
        &self,
        found: &Found,
        known: &Substrate,
        warnings: &mut Vec<String>,
    ) -> Vec<(String, Edit)> {
        let matching = Matching::new(found, known);
        let mut edits = Vec::new();
        let mut names = Vec::new();
        for (switch, node) in found.switches.iter().zip(&matching.nodes) {
            let mut spec = node.map_or(&switch.node, |node| &known[node]).clone();
            if node.is_none() && known.node_named(&spec.name).is_some() {
                spec.name = format!("{:016x}", spec.datapath_id.unwrap_or_default());
            }
            names.push(spec.name.clone());
            if node.is_none() && switch.is_connected {
                edits.push((format!("add the switch {}", spec.name), Edit::AddSwitch(spec)));
            }
        }
        let is_current = |cable: &&Cable| {
            cable.is_up && cable.ends.iter().all(|end| found.switches[end.switch].is_connected)
        };
        for cable in found.cables.iter().filter(is_current) {
            if let Some(link) = matching.link(cable) {
                // A speed that is known for only one port may not be the slower port's, so it never
                // raises the capacity.
                let is_whole = cable.ends.iter().all(|&end| found.port(end).speed.is_some());
                let capacity = known[link].capacity;
                let is_change =
                    |&speed: &Bandwidth| speed < capacity || speed > capacity && is_whole;
                // A link carries no more than its line rate, however fast its ports are.
                let line_rate = known.te_attributes()[link.index()].line_rate;
                let speed = found.speed(cable).map(|speed| speed.min(line_rate.unwrap_or(speed)));
                let speed = speed.filter(|speed| self.follows_speeds && is_change(speed));
                if let Some(speed) = speed {
                    let description =
                        format!("set the capacity of {} to {speed}", known[link].name);
                    edits.push((description, Edit::SetCapacity(link, speed)));
                }
                continue;
            }
            let [from, to] = cable.ends.map(|end| names[end.switch].clone());
            let [near, far] = cable.ends.map(|end| found.port(end).names[0].clone());
            let mut description =
                format!("add a link from port {near} of {from} to port {far} of {to}");
            let Some(capacity) = found.speed(cable).or(self.default_capacity) else {
                warnings.push(format!(
                    "cannot {description}: they give no speed, so use --default-capacity"
                ));
                continue;
            };
            let displaced: Vec<_> =
                cable.ends.iter().filter_map(|end| matching.links.get(end).copied()).collect();
            description.extend(
                displaced.iter().map(|&link| format!(", in place of {}", known[link].name)),
            );
            let ports = [Some(near), Some(far)];
            let link = LinkSpec { from, to, capacity, ports, ..Default::default() };
            edits.push((description, Edit::AddLink { link, displaced }));
        }
        edits
    }
}

fn edited(known: &Substrate, edits: Vec<Edit>) -> Topology {
    let mut topology = known.topology().clone();
    let mut taken: HashSet<_> = known.links().map(|link| known[link].name.clone()).collect();
    let mut gone = HashSet::new();
    for edit in edits {
        match edit {
            Edit::AddSwitch(node) => topology.nodes.push(node),
            Edit::SetCapacity(link, capacity) => topology.links[link].capacity = capacity,
            Edit::AddLink { link, displaced } => {
                let plain = format!("{}-{}", link.from, link.to);
                let numbered = (2..).map(|count| format!("{plain}#{count}"));
                let name =
                    [plain.clone()].into_iter().chain(numbered).find(|it| taken.insert(it.clone()));
                topology.links.push(LinkSpec { name, ..link });
                gone.extend(displaced.into_iter().map(LinkId::index));
            }
        }
    }
    if !gone.is_empty() {
        // Removing a link would change the default names of the links parallel to it, so every link
        // is given its name explicitly.
        known.links().for_each(|link| topology.links[link].name = Some(known[link].name.clone()));
        let kept = topology.links.into_iter().enumerate().filter(|(at, _)| !gone.contains(at));
        topology.links = kept.map(|(_, link)| link).collect();
    }
    topology
}
