//! The hosts at a LAN's sites, as the tests of LANs drive them.

use std::time::Duration;

use sidestep_lab::{Circuit, Endpoint, Stream};
use sidestep_proto::v1;

use super::frames::{SILENCE, frame};
use super::{TIMEOUT, Testbed, accepted, specs, update};

/// An Ethernet address.
pub(crate) type Address = u64;
pub(crate) const BROADCAST: Address = 0xffff_ffff_ffff;

/// Returns the address of the host with this number.
pub(crate) const fn host(number: u64) -> Address {
    0x0200_0001_0000 + number
}

pub(crate) fn frame_of(from: Address, to: Address, length: usize) -> Vec<u8> {
    frame(&format!("{to:012x} {from:012x} 88b5"), length)
}

/// Returns a LAN. Each of `sites` is a name, a switch and further fields, and has 100M unless those
/// say otherwise.
pub(crate) fn lan(heading: &str, sites: &[(&str, &str, &str)]) -> v1::NetworkSpec {
    let site = |&(name, at, fields): &(&str, &str, &str)| {
        let rate = if fields.contains("bandwidth") { "" } else { ", bandwidth: 100M" };
        format!("{{name: {name}, at: {at}, {fields}{rate}}}")
    };
    let nodes = Vec::from_iter(sites.iter().map(site)).join(", ");
    specs(&format!("networks: [{{{heading}, kind: lan, nodes: [{nodes}]}}]")).remove(0)
}

pub(crate) struct Sites<'a> {
    bed: &'a Testbed,
    pub network: v1::Network,
    endpoints: Vec<Endpoint>,
}

impl<'a> Sites<'a> {
    /// Embeds or updates a LAN, and waits until it is confirmed.
    pub(crate) fn install(bed: &'a Testbed, spec: v1::NetworkSpec) -> Self {
        let network = accepted(update(&bed.client, spec).unwrap());
        let network = bed.client.confirmed(network.name(), 3 * TIMEOUT).unwrap();
        let endpoints = network.sites.iter().map(|site| open(bed, site)).collect();
        Self { bed, network, endpoints }
    }

    fn position(&self, site: &str) -> usize {
        self.network.sites.iter().position(|it| it.name == site).unwrap()
    }

    pub(crate) fn at(&self, site: &str) -> &Endpoint {
        &self.endpoints[self.position(site)]
    }

    /// Returns the name of a site for each time that `frame` has arrived there, once `expected` copies
    /// have, and no more come.
    pub(crate) fn arrivals(&self, frame: &[u8], expected: usize) -> Vec<&str> {
        let mut reached = Vec::new();
        let mut collect = || {
            for (site, endpoint) in self.network.sites.iter().zip(&self.endpoints) {
                let waiting = std::iter::from_fn(|| endpoint.receive(Duration::ZERO).unwrap());
                reached.extend(waiting.filter(|it| it == frame).map(|_| &*site.name));
            }
            reached.len()
        };
        _ = sidestep_lab::wait_until("the frame arrives", || Ok(collect() >= expected));
        sidestep_lab::pause(SILENCE).unwrap();
        collect();
        reached.sort_unstable();
        reached
    }

    /// Sends one frame from a site, and checks that it reaches exactly these sites, once each.
    #[track_caller]
    pub(crate) fn assert_reaches(&self, site: &str, from: Address, to: Address, expected: &str) {
        let (frame, expected) =
            (frame_of(from, to, 1514), Vec::from_iter(expected.split_whitespace()));
        self.at(site).send(&frame).unwrap();
        assert_eq!(self.arrivals(&frame, expected.len()), expected, "from {site} to {to:012x}");
    }

    /// Starts numbered frames from a host at one site, and counts those that arrive at another.
    pub(crate) fn stream(
        &self,
        sites: [&str; 2],
        from: Address,
        to: Address,
        per_second: u32,
    ) -> Stream {
        let ends = sites.map(|site| open(self.bed, &self.network.sites[self.position(site)]));
        let bytes = |address: Address| *address.to_be_bytes().last_chunk().unwrap();
        let stream = Circuit { ends }.stream_between(bytes(from), bytes(to), per_second);
        stream.run_for(10).unwrap();
        stream
    }

    pub(crate) fn counters(&self, site: &str) -> v1::SiteCounters {
        let mut telemetry = self.bed.client.telemetry(self.network.name()).unwrap();
        telemetry.sites.remove(self.position(site)).counters.unwrap_or_default()
    }

    pub(crate) fn addresses(&self, site: &str) -> Vec<String> {
        let listed =
            self.bed.client.addresses(self.network.name()).unwrap().remove(self.position(site));
        assert_eq!(listed.unknown, "");
        listed.addresses
    }
}

fn open(bed: &Testbed, site: &v1::SiteStatus) -> Endpoint {
    let attachment = site.site.clone().unwrap().attachment.unwrap();
    bed.endpoint(&site.at, &attachment.port).unwrap().on_vlan(attachment.vlan.map(|it| it as u16))
}
