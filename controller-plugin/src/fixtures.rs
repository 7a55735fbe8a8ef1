//! Requests that the unit tests share.

use sidestep_embedding::{Bandwidth, NetworkSpec, VirtualLinkSpec, VirtualNodeSpec};

/// A network of `count` virtual links from switch a to switch b.
pub(crate) fn parallel_links(name: &str, count: usize) -> NetworkSpec {
    let node =
        |at: &str| VirtualNodeSpec { name: at.into(), at: Some(at.into()), ..Default::default() };
    let link = VirtualLinkSpec {
        from: "a".into(),
        to: "b".into(),
        bandwidth: Bandwidth(1),
        ..Default::default()
    };
    let (nodes, links) = (vec![node("a"), node("b")], vec![link; count]);
    NetworkSpec { name: name.into(), nodes, links, ..Default::default() }
}
