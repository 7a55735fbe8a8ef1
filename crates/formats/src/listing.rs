//! The switches and links as a file lists them, before they become a validated topology.
//!
//! Many files list a link once for each direction. Read as two links, the directions would seem to
//! protect each other, so they are merged unless the file or the user says otherwise.

use std::collections::{HashMap, VecDeque};

use sidestep_embedding::internal::{
    Bandwidth, LinkSpec, NodeSpec, Substrate, TeAttributes, Topology,
};

use crate::error::ParseError;
use crate::reader::{Opposites, Reader};

/// What one entry in a file's list of links stands for, according to the file's format.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum EntryKind {
    /// One direction of a link.
    OneDirection,
    /// A whole link, so that an entry in the opposite direction is another link.
    WholeLink,
    /// An edge of an undirected graph. This is a whole link, unless every edge is listed both ways.
    Undirected,
    /// The format does not say, and its files exist in both styles.
    #[default]
    Unspecified,
}

impl EntryKind {
    /// Returns the kind of an edge in a graph that says whether it is directed.
    pub(crate) fn in_graph(is_directed: bool) -> Self {
        if is_directed { Self::OneDirection } else { Self::Undirected }
    }
}

/// One entry in a file's list of links.
#[derive(Default)]
pub(crate) struct ListedLink {
    /// The link, except for its capacity, which a file may leave out.
    pub spec: LinkSpec,
    pub capacity: Option<Bandwidth>,
    pub traits: TeAttributes,
    pub entry: EntryKind,
    pub line: Option<usize>,
}

#[derive(Default)]
pub(crate) struct Listing {
    pub tau: Option<f64>,
    /// Each node with its line.
    pub nodes: Vec<(NodeSpec, Option<usize>)>,
    pub links: Vec<ListedLink>,
    /// Advice to append to the error for a link with no capacity.
    pub capacity_hint: String,
    /// Whether the two directions of each link have been merged.
    pub is_merged: bool,
}

/// Merges one attribute of a link's two directions, and keeps the worse value. Returns whether the
/// two differed.
fn reconcile<T: PartialEq + Copy>(
    kept: &mut Option<T>,
    other: Option<T>,
    worse: fn(T, T) -> T,
) -> bool {
    let both = kept.zip(other);
    *kept = both.map(|(kept, other)| worse(kept, other)).or(*kept).or(other);
    both.is_some_and(|(kept, other)| kept != other)
}

/// What their ports show about two entries in opposite directions.
#[derive(Clone, Copy, PartialEq)]
enum PortMatch {
    /// The entries name the same ports, so they are one link.
    Same,
    /// The entries name different ports, so they are two links.
    Different,
    /// There is no end at which both entries name a port.
    Unknown,
}

impl ListedLink {
    fn compare_ports(&self, opposite: &Self) -> PortMatch {
        let pairs = self.spec.ports.iter().zip(opposite.spec.ports.iter().rev());
        let given: Vec<_> =
            pairs.filter_map(|(own, other)| own.as_ref().zip(other.as_ref())).collect();
        if given.is_empty() {
            PortMatch::Unknown
        } else if given.iter().all(|(own, other)| own == other) {
            PortMatch::Same
        } else {
            PortMatch::Different
        }
    }

    /// Merges the opposite direction into this entry, and returns the attributes that differed.
    fn merge(&mut self, opposite: Self) -> Vec<&'static str> {
        let Self { spec, traits, capacity, .. } = opposite;
        for (own, other) in self.spec.ports.iter_mut().zip(spec.ports.into_iter().rev()) {
            *own = own.take().or(other);
        }
        let groups = &mut self.traits.risk_groups;
        let missing: Vec<_> =
            traits.risk_groups.iter().filter(|it| !groups.contains(it)).cloned().collect();
        let groups_differ =
            !missing.is_empty() || groups.iter().any(|it| !traits.risk_groups.contains(it));
        groups.extend(missing);
        let probability = &mut self.spec.failure_probability;
        [
            ("capacity", reconcile(&mut self.capacity, capacity, Ord::min)),
            ("line rate", reconcile(&mut self.traits.line_rate, traits.line_rate, Ord::min)),
            ("cost", reconcile(&mut self.traits.cost, traits.cost, Ord::max)),
            ("tau", reconcile(&mut self.spec.tau, spec.tau, f64::max)),
            ("failure probability", reconcile(probability, spec.failure_probability, f64::max)),
            ("latency", reconcile(&mut self.traits.latency, traits.latency, Ord::max)),
            ("risk groups", groups_differ),
        ]
        .into_iter()
        .filter_map(|(attribute, differs)| differs.then_some(attribute))
        .collect()
    }
}

/// How many earlier entries between two switches are tried as an entry's opposite direction.
const OPPOSITES_TRIED: usize = 1024;

impl Listing {
    /// Returns, for each entry, the position of the earlier entry that could be its opposite
    /// direction.
    fn opposites(&self) -> Vec<Option<usize>> {
        let mut unpaired: HashMap<[&str; 2], VecDeque<usize>> = HashMap::new();
        let mut opposites = Vec::new();
        for (position, link) in self.links.iter().enumerate() {
            let LinkSpec { from, to, .. } = &link.spec;
            let earlier = unpaired.get_mut(&[&**to, from]).and_then(|waiting| {
                let fits =
                    |&other: &usize| self.links[other].compare_ports(link) != PortMatch::Different;
                waiting.remove(waiting.iter().take(OPPOSITES_TRIED).position(fits)?)
            });
            if earlier.is_none() {
                unpaired.entry([from, to]).or_default().push_back(position);
            }
            opposites.push(earlier);
        }
        opposites
    }

    /// Merges the pairs of entries that are one link, and warns where that had to be guessed.
    fn merge_opposites(&mut self, reader: &mut Reader) {
        if std::mem::replace(&mut self.is_merged, true) {
            return;
        }
        let opposites = self.opposites();
        let all_are_paired = 2 * opposites.iter().flatten().count() == self.links.len();
        let mut links: Vec<ListedLink> = Vec::new();
        // The position in `links` of each entry that was kept.
        let mut places = Vec::new();
        let mut guessed = Vec::new();
        let mut kept_apart = 0;
        for (link, opposite) in std::mem::take(&mut self.links).into_iter().zip(opposites) {
            places.push(links.len());
            let Some(earlier) = opposite.map(|position| &mut links[places[position]]) else {
                links.push(link);
                continue;
            };
            let has_same_ports = earlier.compare_ports(&link) == PortMatch::Same;
            let is_whole = |entry| {
                entry == EntryKind::WholeLink || entry == EntryKind::Undirected && !all_are_paired
            };
            let are_parallel = match reader.opposites {
                Some(asked) => asked == Opposites::Parallel,
                None if link.entry == EntryKind::WholeLink => true,
                None => (is_whole(link.entry) || is_whole(earlier.entry)) && !has_same_ports,
            };
            if are_parallel {
                kept_apart += 1;
                links.push(link);
                continue;
            }
            let (line, ends) = (link.line, format!("{} and {}", link.spec.from, link.spec.to));
            let is_certain =
                has_same_ports || link.entry == EntryKind::OneDirection && all_are_paired;
            if !is_certain {
                guessed.push((line, ends.clone()));
            }
            for attribute in earlier.merge(link) {
                let is_rate = matches!(attribute, "capacity" | "line rate");
                let choice = if is_rate { "lower" } else { "worse" };
                reader.warn(
                    line,
                    format!("{ends} differ in {attribute} by direction: took the {choice}"),
                );
            }
        }
        self.links = links;
        if reader.opposites.is_some() {
            return;
        }
        if let Some((line, ends)) = guessed.first() {
            let others = match guessed.len() - 1 {
                0 => String::new(),
                count => format!(", as are {count} more pairs"),
            };
            let remedy =
                "give --opposite-links parallel if they are two cables, or merge to confirm";
            reader.warn(
                *line,
                format!("{ends} are listed both ways, and taken as one link{others}: {remedy}"),
            );
        } else if all_are_paired && kept_apart > 1 {
            let remedy =
                "give --opposite-links merge if each pair is one cable, or parallel to confirm";
            reader
                .warn(None, format!("every link is listed both ways, and taken as two: {remedy}"));
        }
    }

    /// Drops all the ports if they are numbered from 0, as another tool's may be. Sidestep's start at 1.
    pub(crate) fn without_ports_from_zero(mut self, reader: &mut Reader) -> Self {
        let is_zero = |port: &Option<String>| port.as_deref() == Some("0");
        if let Some(link) = self.links.iter().find(|link| link.spec.ports.iter().any(is_zero)) {
            reader.warn(link.line, "ignored all the ports, because a switch has no port 0");
            // The ports still show which entries are the two directions of one link.
            self.merge_opposites(reader);
            self.links.iter_mut().for_each(|link| link.spec.ports = Default::default());
        }
        self
    }

    /// Validates the listing as a topology, and gives any error the line of its node or link.
    pub(crate) fn substrate(mut self, reader: &mut Reader) -> Result<Substrate, ParseError> {
        self.merge_opposites(reader);
        let (nodes, node_lines): (Vec<_>, Vec<_>) = self.nodes.into_iter().unzip();
        let (mut links, mut traits, mut link_lines) = (Vec::new(), Vec::new(), Vec::new());
        for ListedLink { spec, capacity, traits: own, line, .. } in self.links {
            let capacity = reader.capacity(capacity).map_err(|problem| {
                ParseError::near(
                    line,
                    format!("{} to {}: {problem}{}", spec.from, spec.to, self.capacity_hint),
                )
            })?;
            links.push(LinkSpec { capacity, ..spec });
            traits.push(own);
            link_lines.push(line);
        }
        Substrate::with_te_attributes(Topology { tau: self.tau, nodes, links }, traits).map_err(
            |invalid| {
                let (item, column) =
                    invalid.field.split_once('.').unwrap_or((&invalid.field, "name"));
                let line_of = |list: &str, lines: &[Option<usize>]| {
                    *lines
                        .get(item.strip_prefix(list)?.strip_suffix(']')?.parse::<usize>().ok()?)?
                };
                match line_of("nodes[", &node_lines).or(line_of("links[", &link_lines)) {
                    Some(line) => ParseError::at(line, format!("{column}: {}", invalid.problem)),
                    None => invalid.into(),
                }
            },
        )
    }
}
