//! The foreign formats, and the parser of each.

use super::{
    Graph, brite, containerlab, dot, faucet, gml, gt_itm, netbox, node_link, repetita, rocketfuel,
    sndlib, xml,
};
use crate::error::ParseError;
use crate::reader::Reader;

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
    pub(crate) fn parse(self, text: &str, reader: &Reader) -> Result<Graph, ParseError> {
        match self {
            Self::Brite => brite::parse(text),
            Self::Containerlab => containerlab::parse(text),
            Self::Dot => dot::parse(text),
            Self::Faucet => faucet::parse(text),
            Self::Gml => gml::parse(text),
            Self::GtItm => gt_itm::parse(text),
            Self::NetBox => netbox::parse(text),
            Self::NodeLink => node_link::parse(text),
            Self::Repetita => repetita::parse(text, reader),
            Self::Rocketfuel => rocketfuel::parse(text, reader),
            Self::Sndlib => sndlib::parse(text),
            Self::Xml => xml::parse(text),
        }
    }
}
