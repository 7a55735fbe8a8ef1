//! Other tools' graph files. Each parser fills a [`Graph`], which alone knows what attributes mean.

mod gml;
mod graph;
mod gt_itm;
mod node_link;
mod sndlib;
mod xml;

use graph::{Attributes, Edge, Graph, Vertex};

use crate::error::Fault;

pub(crate) enum Foreign {
    Gml,
    GtItm,
    NodeLink,
    Sndlib,
    /// GraphML, or SNDlib's XML.
    Xml,
}

impl Foreign {
    pub(crate) fn parse(self, text: &str) -> Result<Graph, Fault> {
        match self {
            Self::Gml => gml::parse(text),
            Self::GtItm => gt_itm::parse(text),
            Self::NodeLink => node_link::parse(text),
            Self::Sndlib => sndlib::parse(text),
            Self::Xml => xml::parse(text),
        }
    }
}
