//! The native topology file.

use serde::Deserialize;
use sidestep_embedding::internal::{
    FormerNames, Invalid, LinkSpec, NodeSpec, Position, Substrate, TeAttributes,
};

use crate::error::ParseError;
use crate::listing::{EntryKind, ListedLink, Listing};
use crate::reader::Reader;
use crate::scalar::{
    Cost, Count, DatapathId, Hours, Latency, Number, Scalar, amount, count, latency, number, text,
    texts,
};
use crate::yaml;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    tau: Option<Scalar<Number>>,
    /// The period over which an `mtbf` is converted to a failure probability.
    horizon: Option<Scalar<Hours>>,
    nodes: Vec<Node>,
    #[serde(default)]
    links: Vec<Link>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Node {
    name: Scalar<String>,
    cpu: Option<Scalar<Count>>,
    access_port: Option<Scalar<String>>,
    datapath_id: Option<Scalar<DatapathId>>,
    longitude: Option<Scalar<Number>>,
    latitude: Option<Scalar<Number>>,
    former_names: Option<Vec<Scalar<String>>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Link {
    name: Option<Scalar<String>>,
    from: Scalar<String>,
    to: Scalar<String>,
    capacity: Option<Scalar<String>>,
    line_rate: Option<Scalar<String>>,
    cost: Option<Scalar<Cost>>,
    tau: Option<Scalar<Number>>,
    failure_probability: Option<Scalar<Number>>,
    mtbf: Option<Scalar<Hours>>,
    from_port: Option<Scalar<String>>,
    to_port: Option<Scalar<String>>,
    latency: Option<Scalar<Latency>>,
    risk_groups: Option<Vec<Scalar<String>>>,
    former_names: Option<Vec<Scalar<String>>>,
}

pub(crate) fn substrate(source: &str, reader: &mut Reader) -> Result<Substrate, ParseError> {
    let mut file: File = yaml::parse(source)?;
    let former = FormerNames {
        switches: file.nodes.iter_mut().map(|node| texts(node.former_names.take())).collect(),
        links: file.links.iter_mut().map(|link| texts(link.former_names.take())).collect(),
    };
    let located =
        |invalid: Invalid| ParseError::near(yaml::locate(source, &invalid.field), invalid);
    let horizon = file.horizon.map_or(Hours(1.0), |horizon| horizon.0);
    let mut listing = Listing { tau: number(file.tau), ..Default::default() };
    for (position, node) in file.nodes.into_iter().enumerate() {
        let spec = node.spec().map_err(|error| located(error.within("nodes", position)))?;
        listing.nodes.push((spec, None));
    }
    for (position, link) in file.links.into_iter().enumerate() {
        let listed = link.listed(horizon, reader);
        listing.links.push(listed.map_err(|error| located(error.within("links", position)))?);
    }
    if reader.capacity_key.as_ref().is_some_and(|key| key != "capacity") {
        reader
            .warn(None, "--capacity-key is not used, as Sidestep's own files have only `capacity`");
    }
    let substrate = listing.substrate(reader);
    let substrate =
        substrate.map_err(|error| error.located(|field| yaml::locate(source, field)))?;
    if former.switches.iter().chain(&former.links).all(Vec::is_empty) {
        return Ok(substrate);
    }
    if substrate.links().len() != former.links.len() {
        return Err(ParseError::new(
            "links cannot be merged in a file with former_names: list each link once",
        ));
    }
    substrate.with_former_names(former).map_err(located)
}

impl Node {
    fn spec(self) -> Result<NodeSpec, Invalid> {
        let position = match (number(self.longitude), number(self.latitude)) {
            (Some(longitude), Some(latitude)) => Some(Position { longitude, latitude }),
            (None, None) => None,
            _ => {
                return Err(Invalid::new(
                    "longitude",
                    "give both longitude and latitude, or neither",
                ));
            }
        };
        Ok(NodeSpec {
            name: self.name.0,
            cpu: count(self.cpu),
            access_port: text(self.access_port),
            datapath_id: self.datapath_id.map(|Scalar(id)| id.0),
            position,
        })
    }
}

impl Link {
    fn listed(self, horizon: Hours, reader: &Reader) -> Result<ListedLink, Invalid> {
        let failure_probability = horizon
            .failure_probability(number(self.failure_probability), self.mtbf.map(|mtbf| mtbf.0))?;
        let rate = |given| text(given).map(|text| amount(&text, reader.capacity_unit)).transpose();
        let capacity = rate(self.capacity).and_then(|given| reader.capacity(given));
        let line_rate =
            rate(self.line_rate).map_err(|problem| Invalid::new("line_rate", problem))?;
        Ok(ListedLink {
            spec: LinkSpec {
                name: text(self.name),
                from: self.from.0,
                to: self.to.0,
                tau: number(self.tau),
                failure_probability,
                ports: [self.from_port, self.to_port].map(text),
                ..Default::default()
            },
            capacity: Some(capacity.map_err(|problem| Invalid::new("capacity", problem))?),
            traits: TeAttributes {
                latency: latency(self.latency),
                risk_groups: texts(self.risk_groups),
                line_rate,
                cost: self.cost.map(|Scalar(Cost(cost))| cost),
            },
            entry: EntryKind::WholeLink,
            line: None,
        })
    }
}
