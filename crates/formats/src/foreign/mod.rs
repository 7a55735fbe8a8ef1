//! Other tools' files. Each parser fills a [`Graph`], which alone knows what attributes mean.

mod attributes;
mod brite;
mod containerlab;
mod dot;
mod faucet;
mod gml;
mod graph;
mod gt_itm;
mod json;
pub(crate) mod netbox;
mod node_link;
mod repetita;
pub(crate) mod rocketfuel;
mod sndlib;
mod xml;

pub(crate) use attributes::Attributes;
pub(crate) use dot::is_dot;
pub(crate) use graph::{Edge, Graph, Vertex};

use crate::error::Fault;
use crate::listing::Entry;

#[derive(Clone, Copy)]
pub(crate) enum Foreign {
    Brite,
    Containerlab,
    Dot,
    Faucet,
    Gml,
    GtItm,
    NetBox,
    NodeLink,
    Repetita,
    Rocketfuel,
    Sndlib,
    /// GraphML, or SNDlib's XML.
    Xml,
}

impl Foreign {
    pub(crate) fn parse(self, text: &str) -> Result<Graph, Fault> {
        match self {
            Self::Brite => brite::parse(text),
            Self::Containerlab => containerlab::parse(text),
            Self::Dot => dot::parse(text),
            Self::Faucet => faucet::parse(text),
            Self::Gml => gml::parse(text),
            Self::GtItm => gt_itm::parse(text),
            Self::NetBox => netbox::parse(text),
            Self::NodeLink => node_link::parse(text),
            Self::Repetita => repetita::parse(text),
            Self::Rocketfuel => rocketfuel::parse(text),
            Self::Sndlib => sndlib::parse(text),
            Self::Xml => xml::parse(text),
        }
    }
}

/// What an edge is in a graph that says whether it is directed.
fn entry(is_directed: bool) -> Entry {
    if is_directed { Entry::Arc } else { Entry::Edge }
}

/// The words of each line that has any and is no comment, with its number.
fn worded_lines(text: &str) -> impl Iterator<Item = (usize, Vec<&str>)> {
    let lines = (1..).zip(text.lines()).filter(|(_, line)| !line.trim_start().starts_with('#'));
    lines
        .map(|(number, line)| (number, line.split_whitespace().collect::<Vec<_>>()))
        .filter(|it| !it.1.is_empty())
}

/// A file that is cut short would lose links in silence.
fn check_count(things: &str, stated: Option<(usize, usize)>, found: usize) -> Result<(), Fault> {
    match stated.filter(|&(_, count)| count != found) {
        Some((line, count)) => {
            Err(Fault::at(line, format!("this says {count} {things}, and the file has {found}")))
        }
        None => Ok(()),
    }
}
