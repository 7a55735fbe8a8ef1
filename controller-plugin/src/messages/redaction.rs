//! Takes what tells of other networks out of the messages that a tenant gets.
//!
//! This works on the finished texts, because the history stores events in that form.

use sidestep_proto::v1;

/// The words after which a reason or a fault may tell of another network, each with the ending that
/// a tenant gets in their place. The agents word the second, and quote the switch in the third.
const ENDINGS: [(&str, &str); 3] = [
    (", as the stored state also gives ", ", as an attachment is not available"),
    (" is in use as ", " is not available"),
    (": a foreign rule takes its frames: ", ": a foreign rule takes its frames"),
];

/// Cuts a reason, a fault or an outage's cause short where it would tell of another network.
pub(crate) fn redact_reason(text: &mut String) {
    let found = ENDINGS.iter().filter_map(|(words, ending)| Some((text.find(words)?, ending)));
    if let Some((position, ending)) = found.min() {
        text.replace_range(position.., ending);
    }
}

/// Drops the broken limits that say where another network runs. That may be any network that is to
/// be diverse from this one.
pub(crate) fn redact_limits(limits: &mut Vec<String>) {
    limits.retain(|limit| !limit.contains(": diverse_from: "));
}

/// Redacts a tenant's network. `is_own` says whether the tenant has a network of a given name.
pub(crate) fn redact_network(network: &mut v1::Network, is_own: impl Fn(&str) -> bool) {
    redact_reason(&mut network.reason);
    network.faults.iter_mut().for_each(redact_reason);
    network.sites.iter_mut().for_each(|site| redact_reason(&mut site.reason));
    redact_limits(&mut network.broken_limits);
    let Some(spec) = &mut network.spec else { return };
    for terms in spec.links.iter_mut().map(|link| &mut link.terms).chain([&mut spec.terms]) {
        if let Some(terms) = terms.as_mut().filter(|terms| !is_own(&terms.diverse_from)) {
            terms.diverse_from.clear();
        }
        terms.take_if(|terms| *terms == v1::Terms::default());
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::fabric::{Defect, Names, PendingKind, PendingReason};
    use crate::messages::defect;
    use crate::messages::northbound::pending_reason;

    #[test]
    fn a_tenant_is_not_told_what_has_taken_its_attachment_or_its_frames() {
        let substrate = Arc::new(sidestep_formats::read_topology("cost239").unwrap());
        let names = Names::new(substrate.clone());
        let switch = names.switch(substrate.node_named("0").unwrap());
        let pending = |kind| pending_reason(&PendingReason { switch, kind }, &names);
        let clash =
            PendingKind::AttachmentClash { attachment: "eth1".into(), other: "secret".into() };
        for (mut text, redacted) in [
            (pending(clash), "it is not installed, as an attachment is not available"),
            (
                pending(PendingKind::Refused("port 2 is in use as secret".into())),
                "switch 0: port 2 is not available",
            ),
            (
                defect(&Defect::Shadowed { switch, rule: "secret".into() }, &names),
                "switch 0: a foreign rule takes its frames",
            ),
            (pending(PendingKind::Unconfirmed), "switch 0 has not confirmed"),
        ] {
            redact_reason(&mut text);
            assert_eq!(text, redacted);
        }
    }
}
