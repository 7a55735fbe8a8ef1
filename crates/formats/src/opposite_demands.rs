//! Demands that a sheet or a research file lists for both directions.
//!
//! A virtual link has its bandwidth in each direction. So a demand from a to b and another from b to a,
//! read as two virtual links, book their sum where the larger would do.

use std::collections::{HashMap, HashSet, VecDeque};

use sidestep_embedding::internal::{NetworkSpec, VirtualLinkSpec};

use crate::reader::{Opposites, Reader};

/// Each network with the lines of its virtual links.
type Networks = Vec<(NetworkSpec, Vec<usize>)>;
/// The position of a network, and that of a virtual link in it.
type Place = (usize, usize);

/// How many earlier demands between two switches are tried as a demand's opposite.
const OPPOSITES_TRIED: usize = 16;

/// Returns whether two virtual links ask for the same in all but their names, ends and bandwidths. Those
/// that name ports or VLANs are circuits of their own.
fn are_alike([one, other]: [(&NetworkSpec, &VirtualLinkSpec); 2]) -> bool {
    let terms = |(network, link): (&NetworkSpec, &VirtualLinkSpec)| {
        let VirtualLinkSpec { name, from, to, bandwidth, .. } = VirtualLinkSpec::default();
        let terms = VirtualLinkSpec { name, from, to, bandwidth, ..link.clone() };
        (network.tenant.clone(), network.description.clone(), terms)
    };
    one.1.attachments == <[_; 2]>::default() && one.1.via.is_empty() && terms(one) == terms(other)
}

/// Pairs each virtual link with an earlier one in the opposite direction. Both are in one network, or
/// each is a network of its own.
fn pairs(networks: &Networks) -> Vec<[Place; 2]> {
    let at = |(network, link): Place| (&networks[network].0, &networks[network].0.links[link]);
    let (mut unpaired, mut pairs) = (HashMap::<_, VecDeque<Place>>::new(), Vec::new());
    let constraints = networks.iter().flat_map(|(network, _)| network.all_constraints());
    let named = HashSet::<_>::from_iter(constraints.flat_map(|it| &it.diverse_from));
    for (position, (network, _)) in networks.iter().enumerate() {
        let scope = (network.links.len() > 1).then_some(position);
        for (number, VirtualLinkSpec { from, to, .. }) in network.links.iter().enumerate() {
            let own = (position, number);
            let waiting = unpaired.entry((scope, to, from)).or_default();
            let is_opposite = |&earlier: &Place| from != to && are_alike([at(earlier), at(own)]);
            let found = waiting.iter().take(OPPOSITES_TRIED).position(is_opposite);
            // A network that another must be diverse from has to keep its name.
            match found.filter(|_| !named.contains(&network.name)).and_then(|it| waiting.remove(it))
            {
                Some(earlier) => pairs.push([earlier, own]),
                None => unpaired.entry((scope, from, to)).or_default().push_back(own),
            }
        }
    }
    pairs
}

/// Merges opposite demands if the reader is told to, and warns of them if it is told nothing.
pub(crate) fn resolve(networks: &mut Networks, reader: &mut Reader) {
    let pairs = pairs(networks);
    if let (None, Some(&[_, (network, link)])) = (reader.opposite_demands, pairs.first()) {
        let (spec, lines) = &networks[network];
        let VirtualLinkSpec { from, to, .. } = &spec.links[link];
        let others = if pairs.len() > 1 {
            format!(" (as do other pairs: {})", pairs.len() - 1)
        } else {
            String::new()
        };
        let warning = format!(
            "{to} and {from} have a demand in each direction{others}. Each is booked both ways: give \
             --opposite-demands merge for one virtual link of the larger, or parallel to confirm"
        );
        reader.warn(lines.get(link).copied(), warning);
    }
    if reader.opposite_demands != Some(Opposites::Merge) {
        return;
    }
    // The later links go first, so that the earlier ones keep their positions.
    for [earlier, (network, link)] in pairs.into_iter().rev() {
        let (spec, lines) = &mut networks[network];
        let merged = spec.links.remove(link).bandwidth;
        if link < lines.len() {
            lines.remove(link);
        }
        let kept = &mut networks[earlier.0].0.links[earlier.1].bandwidth;
        *kept = merged.max(*kept);
    }
    networks.retain(|(spec, _)| spec.is_lan() || !spec.links.is_empty());
}
