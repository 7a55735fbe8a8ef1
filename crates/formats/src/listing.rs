//! Switches and links as a file lists them, on their way to a checked topology.
//!
//! Many files list a link once for each direction. Taken as two, they would seem to protect each other,
//! so they are one link unless the file or the user says otherwise.

use std::collections::{HashMap, VecDeque};
use std::str::FromStr;

use sidestep_embedding::{Bandwidth, LinkSpec, LinkTraits, NodeSpec, Substrate, Topology};

use crate::Reader;
use crate::error::Fault;

/// What a link from a to b and another from b to a are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Opposites {
    /// The two directions of one link.
    Merge,
    Parallel,
}

impl FromStr for Opposites {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text {
            "merge" => Ok(Self::Merge),
            "parallel" => Ok(Self::Parallel),
            _ => Err("choose merge or parallel".into()),
        }
    }
}

/// What the format says of one entry.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum Entry {
    /// It is one direction of a link.
    Arc,
    /// It is a whole link, and its opposite another.
    Link,
    /// An edge of a graph that is not directed. It is a whole link, unless all are listed both ways.
    Edge,
    /// Files of this kind are written both ways.
    #[default]
    Either,
}

#[derive(Default)]
pub(crate) struct Listed {
    /// Its capacity is the one below.
    pub spec: LinkSpec,
    pub capacity: Option<Bandwidth>,
    pub traits: LinkTraits,
    pub entry: Entry,
    pub line: Option<usize>,
}

#[derive(Default)]
pub(crate) struct Listing {
    pub tau: Option<f64>,
    /// With their lines.
    pub nodes: Vec<(NodeSpec, Option<usize>)>,
    pub links: Vec<Listed>,
    /// What to add to the error for a link with no capacity.
    pub capacity_hint: String,
}

/// Keeps the value that promises less. Returns whether the two differed.
fn reconcile<T: PartialEq + Copy>(
    kept: &mut Option<T>,
    other: Option<T>,
    worse: fn(T, T) -> T,
) -> bool {
    let both = kept.zip(other);
    *kept = both.map(|(kept, other)| worse(kept, other)).or(*kept).or(other);
    both.is_some_and(|(kept, other)| kept != other)
}

impl Listed {
    /// Whether no port tells the two apart, and whether ports show them to be one.
    fn ports_agree(&self, opposite: &Self) -> (bool, bool) {
        let pairs = self.spec.ports.iter().zip(opposite.spec.ports.iter().rev());
        let given: Vec<_> =
            pairs.filter_map(|(own, other)| own.as_ref().zip(other.as_ref())).collect();
        (given.iter().all(|(own, other)| own == other), !given.is_empty())
    }

    /// Returns the attributes in which the two directions differ.
    fn absorb(&mut self, opposite: Self) -> Vec<&'static str> {
        let Self { spec, traits, capacity, .. } = opposite;
        for (own, other) in self.spec.ports.iter_mut().zip(spec.ports.into_iter().rev()) {
            *own = own.take().or(other);
        }
        let groups = &mut self.traits.risk_groups;
        let lacked: Vec<_> =
            traits.risk_groups.iter().filter(|it| !groups.contains(it)).cloned().collect();
        let groups_differ =
            !lacked.is_empty() || groups.iter().any(|it| !traits.risk_groups.contains(it));
        groups.extend(lacked);
        let probability = &mut self.spec.failure_probability;
        [
            ("capacity", reconcile(&mut self.capacity, capacity, Ord::min)),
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

/// How many earlier links between two switches are tried as a link's opposite.
const OPPOSITES_TRIED: usize = 1024;

impl Listing {
    /// For each link, the earlier one whose opposite it could be.
    fn opposites(&self) -> Vec<Option<usize>> {
        let mut unpaired: HashMap<[&str; 2], VecDeque<usize>> = HashMap::new();
        let mut opposites = Vec::new();
        for (position, link) in self.links.iter().enumerate() {
            let LinkSpec { from, to, .. } = &link.spec;
            let earlier = unpaired.get_mut(&[&**to, from]).and_then(|waiting| {
                let fits = |&other: &usize| self.links[other].ports_agree(link).0;
                waiting.remove(waiting.iter().take(OPPOSITES_TRIED).position(fits)?)
            });
            unpaired.entry([from, to]).or_default().extend(earlier.is_none().then_some(position));
            opposites.push(earlier);
        }
        opposites
    }

    fn merge_opposites(&mut self, reader: &mut Reader) {
        let opposites = self.opposites();
        let all_are_paired = 2 * opposites.iter().flatten().count() == self.links.len();
        let (mut links, mut places) = (Vec::<Listed>::new(), Vec::new());
        let (mut guessed, mut kept_apart) = (Vec::new(), 0);
        for (link, opposite) in std::mem::take(&mut self.links).into_iter().zip(opposites) {
            places.push(links.len());
            let Some(twin) = opposite.map(|position| &mut links[places[position]]) else {
                links.push(link);
                continue;
            };
            let is_whole = |entry| entry == Entry::Link || entry == Entry::Edge && !all_are_paired;
            let is_whole = (is_whole(link.entry) || is_whole(twin.entry))
                && (link.entry == Entry::Link || !twin.ports_agree(&link).1);
            if reader.opposites.map_or(is_whole, |asked| asked == Opposites::Parallel) {
                kept_apart += 1;
                links.push(link);
                continue;
            }
            let (line, ends) = (link.line, format!("{} and {}", link.spec.from, link.spec.to));
            let is_certain =
                twin.ports_agree(&link).1 || link.entry == Entry::Arc && all_are_paired;
            guessed.extend((!is_certain).then(|| (line, ends.clone())));
            for attribute in twin.absorb(link) {
                let choice = if attribute == "capacity" { "lower" } else { "worse" };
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
            let cure = "give --opposite-links parallel if they are two cables, or merge to confirm";
            reader.warn(
                *line,
                format!("{ends} are listed both ways, and taken as one link{others}: {cure}"),
            );
        } else if all_are_paired && kept_apart > 1 {
            let cure =
                "give --opposite-links merge if each pair is one cable, or parallel to confirm";
            reader.warn(None, format!("every link is listed both ways, and taken as two: {cure}"));
        }
    }

    pub(crate) fn substrate(mut self, reader: &mut Reader) -> Result<Substrate, Fault> {
        self.merge_opposites(reader);
        let (nodes, node_lines): (Vec<_>, Vec<_>) = self.nodes.into_iter().unzip();
        let (mut links, mut traits, mut link_lines) = (Vec::new(), Vec::new(), Vec::new());
        for Listed { spec, capacity, traits: own, line, .. } in self.links {
            let capacity = reader.capacity(capacity).map_err(|problem| {
                Fault::near(
                    line,
                    format!("{} to {}: {problem}{}", spec.from, spec.to, self.capacity_hint),
                )
            })?;
            links.push(LinkSpec { capacity, ..spec });
            traits.push(own);
            link_lines.push(line);
        }
        Substrate::with_traits(Topology { tau: self.tau, nodes, links }, traits).map_err(
            |invalid| {
                let (item, column) =
                    invalid.field.split_once('.').unwrap_or((&invalid.field, "name"));
                let line_of = |list: &str, lines: &[Option<usize>]| {
                    *lines
                        .get(item.strip_prefix(list)?.strip_suffix(']')?.parse::<usize>().ok()?)?
                };
                match line_of("nodes[", &node_lines).or(line_of("links[", &link_lines)) {
                    Some(line) => Fault::at(line, format!("{column}: {}", invalid.problem)),
                    None => invalid.into(),
                }
            },
        )
    }
}
